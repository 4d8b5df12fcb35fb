"""Starts, restarts, long runs and many runs."""

import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil
from msgspec.structs import replace

from benchmarks.latency import connected, timed
from benchmarks.scans import Scan
from boldstream.streaming import Event, Volume
from tests.end_to_end.harness import Service, until


def _megabytes(service: Service) -> float:
    return psutil.Process(service.process.pid).memory_info().rss / 1e6


def _still(scan: Scan, count: int) -> tuple[list[Event], Iterator[Volume]]:
    """A head that moves takes far longer to simulate than to analyse."""
    return scan.simulated(count, scan.volumes[0].tr, slow_motion=0)


def long_run(scan: Scan, count: int = 5000) -> None:
    """The machine's speed wanders, so a fresh service at volume 100 alternates with the old one."""
    print(f"\nOne run of {count:,} volumes")
    events, volumes = _still(scan, count)
    with connected() as (service, client, sender):
        sender.start_run("benchmark", events)
        for volume in volumes:
            timed(sender, client, volume)
            if volume.index == 150:
                print(f"  volume 150: {_megabytes(service):.0f} MB")
            if volume.index == count - 101:
                with connected() as (_, young_client, young_sender):
                    young_sender.start_run("benchmark", events)
                    young, pairs = _still(scan, count)[1], []
                    for _ in range(50):
                        timed(young_sender, young_client, next(young))
                    for _ in range(100):
                        first, second = next(young), next(volumes)
                        time.sleep(0.1)
                        early = timed(young_sender, young_client, first)
                        time.sleep(0.1)
                        pairs.append((early, timed(sender, client, second)))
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
            volumes = (replace(volume, run=f"run{number}") for volume in scan.volumes[:60])
            sender.start_run(f"run{number}", scan.events)
            times = [timed(sender, client, volume) for volume in volumes]
            sender.end_run(f"run{number}")
            until(client)
            rows.append((np.median(times), _megabytes(service)))
    print(f"\n{count} runs of 60 volumes")
    for first in range(0, count, 10):
        latency, memory = np.median(rows[first : first + 10], axis=0)
        print(f"  runs {first + 1} to {first + 10}: {latency:.1f} ms, {memory:.0f} MB")


def recovery(scan: Scan, count: int = 1500) -> None:
    """Empty starts alternate with restarts, at several distances from the latest checkpoint."""
    events, volumes = _still(scan, count + 48)
    pairs = []
    with connected() as (service, client, sender):
        sender.start_run("benchmark", events)
        for volume in volumes:
            timed(sender, client, volume)
            if volume.index + 1 >= count and (volume.index + 1 - count) % 16 == 0:
                sender.flush()
                service.stop(kill=True)
                with tempfile.TemporaryDirectory() as folder:
                    empty = Service(Path(folder))
                    pairs.append((_seconds_to_start(empty), _seconds_to_start(service)))
                    empty.stop()
                assert service.request("/api/runs/current")[1]["run"]["index"] == volume.index
                client.wait_until_connected()
    print(f"\nHealthy after kill -9 with {count:,} volumes")
    for empty_s, restart_s in pairs:
        print(f"  {restart_s:.1f} s: {restart_s / empty_s:.2f} times an empty start")


def _seconds_to_start(service: Service) -> float:
    began = time.perf_counter()
    service.start()
    return time.perf_counter() - began
