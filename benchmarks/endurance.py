"""Starts, restarts, long runs and many runs."""

import tempfile
import time
from pathlib import Path

import numpy as np
import psutil

from benchmarks.latency import connected, timed
from benchmarks.scans import Scan
from tests.end_to_end.harness import Service, until


def _megabytes(service: Service) -> float:
    return psutil.Process(service.process.pid).memory_info().rss / 1e6


def start() -> None:
    times = []
    for _ in range(4):
        with tempfile.TemporaryDirectory() as folder:
            began = time.perf_counter()
            with Service(Path(folder)):
                times.append(time.perf_counter() - began)
    print(f"\nHealthy {np.median(times[1:]):.1f} s after a warm start")


def long_run(scan: Scan, count: int = 5000) -> None:
    """The machine's speed wanders, so a fresh service at volume 100 alternates with the old one."""
    print(f"\nOne run of {count:,} volumes")
    events, volumes = scan.repeated(count, "long")
    with connected() as (service, client, sender):
        sender.start_run("long", events)
        for volume in volumes:
            timed(sender, client, volume)
            if volume.index == 150:
                print(f"  volume 150: {_megabytes(service):.0f} MB")
            if volume.index in (1950, count - 101):
                with connected() as (_, young_client, young_sender):
                    young_sender.start_run("long", events)
                    young, pairs = scan.repeated(count, "long")[1], []
                    for _ in range(50):
                        timed(young_sender, young_client, next(young))
                    for _ in range(100):
                        time.sleep(0.1)
                        early = timed(young_sender, young_client, next(young))
                        time.sleep(0.1)
                        pairs.append((early, timed(sender, client, next(volumes))))
                early, late = np.median(pairs, axis=0)
                print(
                    f"  volume {round(volume.index, -3):,}: {late:.1f} ms, {late / early:.2f} "
                    f"times volume 100; {_megabytes(service):.0f} MB",
                    flush=True,
                )


def many_runs(scan: Scan, count: int = 50) -> None:
    rows = []
    with connected() as (service, client, sender):
        for number in range(count):
            events, volumes = scan.repeated(60, f"run{number}")
            sender.start_run(f"run{number}", events)
            times = [timed(sender, client, volume) for volume in volumes]
            sender.end_run(f"run{number}")
            until(client)
            rows.append((np.median(times), _megabytes(service)))
    print(f"\n{count} runs of 60 volumes")
    for first in range(0, count, 10):
        latency, memory = np.median(rows[first : first + 10], axis=0)
        print(f"  runs {first + 1} to {first + 10}: {latency:.1f} ms, {memory:.0f} MB")


def recovery(scan: Scan, count: int = 300) -> None:
    events, volumes = scan.repeated(count, "killed")
    with connected() as (service, client, sender):
        sender.start_run("killed", events)
        for volume in volumes:
            timed(sender, client, volume)
        sender.flush()
        service.stop(kill=True)
        began = time.perf_counter()
        service.start()
        seconds = time.perf_counter() - began
        assert service.request("/api/runs/current")[1]["run"]["index"] == count - 1
    print(f"\n{count} volumes recovered {seconds:.1f} s after the restart")
