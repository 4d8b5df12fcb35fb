"""From a sender's send to a subscriber's map, beside the peers."""

import contextlib
import re
import tempfile
import time
from collections.abc import Iterator
from pathlib import Path

import numpy as np
import psutil

from benchmarks import peers
from benchmarks.consoles import consoles
from benchmarks.scans import Scan
from boldstream.streaming import Client, Map, Sender, Volume
from tests.end_to_end.harness import Service, until


@contextlib.contextmanager
def connected() -> Iterator[tuple[Service, Client, Sender]]:
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(Path(folder), config="silence_s = 600") as service,
        service.client() as client,
        Sender(service.input) as sender,
    ):
        sender.wait_until_connected()
        yield service, client, sender


def timed(sender: Sender, client: Client, volume: Volume, maps: int = 1) -> float:
    """Milliseconds until the volume's maps are here."""
    began = time.perf_counter()
    sender.send(volume)
    while maps:
        result = client.receive(60)
        assert result is not None, "no map came"
        maps -= isinstance(result, Map)
    return 1000 * (time.perf_counter() - began)


def peak_megabytes(service: Service) -> float:
    status = Path(f"/proc/{service.process.pid}/status").read_text()
    return int(re.search(r"VmHWM:\s+(\d+)", status)[1]) / 1000


def compare(scan: Scan, pace: float, browser: bool) -> None:
    volumes = scan.volumes
    print(f"\n{'x'.join(map(str, volumes[0].shape))}, {len(volumes)} volumes, {pace:g} s apart")
    rtspm, niimath, ours = [], [], []
    for watched in (False, True, None):
        rtspm += peers.python_rtspm(volumes[:8])
        niimath.append(peers.niimath(volumes[:80]))
        if watched is not None:
            ours.append(_run(scan, pace, watched, browser))
    median = ours[0]
    print(f"  python-rtspm {np.median(rtspm):.0f} ms: {np.median(rtspm) / median:.1f} times ours")
    print(f"  niimath {np.median(niimath):.1f} ms: {np.median(niimath) / median:.2f} times ours")
    block = np.ones(2**26, np.uint8)
    spare, began = block.copy(), time.perf_counter()
    np.copyto(spare, block)
    print(f"  memory moves {2 * block.nbytes / (time.perf_counter() - began) / 1e9:.1f} GB/s")


def _run(scan: Scan, pace: float, watched: bool, browser: bool) -> float:
    with connected() as (service, client, sender):
        process, times = psutil.Process(service.process.pid), []
        with consoles(service.url, browser) if watched else contextlib.nullcontext():
            sender.start_run("benchmark", scan.events)
            before, began = sum(process.cpu_times()[:2]), time.perf_counter()
            for volume in scan.volumes:
                times.append(timed(sender, client, volume))
                time.sleep(max(began + pace * len(times) - time.perf_counter(), pace / 2))
            cpu = 1000 * (sum(process.cpu_times()[:2]) - before) / len(times)
        metrics = service.request("/metrics")[1].decode()
        sender.end_run("benchmark")
        began = time.perf_counter()
        until(client)
        saving, memory = time.perf_counter() - began, peak_megabytes(service)
    median, high = np.median(times), np.quantile(times, 0.99)
    stages = re.findall(r'stage_seconds_sum\{stage="(\w+)"\} (\S+)', metrics)
    print(
        f"  {'three consoles' if watched else 'no console'}: median {median:.1f} ms, 99th "
        f"percentile {high:.1f} ({high / median:.1f} times), first volume {times[0]:.0f}, "
        f"slowest {max(times):.0f} (volume {np.argmax(times)})\n"
        f"    CPU {cpu:.0f} ms a volume, peak memory {memory:.0f} MB, saved in {saving:.1f} s\n"
        f"    mean ms: {', '.join(f'{k} {1000 * float(v) / len(times):.1f}' for k, v in stages)}",
        flush=True,
    )
    return float(median)
