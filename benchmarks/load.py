"""Many contrasts, and a fast sequence."""

import re
import time

import numpy as np

from benchmarks.latency import connected, timed
from benchmarks.scans import Scan
from boldstream.streaming import Quality


def many_contrasts(scan: Scan, count: int = 8) -> None:
    """Two services take each volume in turn. The time is until the last map has come."""
    with connected() as (_, client, sender), connected() as (_, other_client, other_sender):
        sender.start_run("benchmark", scan.events, contrasts=scan.contrasts(1))
        other_sender.start_run("benchmark", scan.events, contrasts=scan.contrasts(count))
        pairs = []
        for volume in scan.volumes:
            one = timed(sender, client, volume)
            time.sleep(0.1)
            pairs.append((one, timed(other_sender, other_client, volume, count)))
            time.sleep(0.3)
    # Early on, some conditions have not happened yet and their maps cost nothing.
    one, many = np.median(pairs[len(pairs) // 2 :], axis=0)
    print(f"\n{count} contrasts: {many:.1f} ms, {many / one:.2f} times one ({one:.1f} ms)")


def fast_sequence(scan: Scan, contrasts: int = 4) -> None:
    """Volumes are sent on the scanner's clock, whether or not the last has been answered."""
    volumes, tr, latencies = scan.volumes, scan.volumes[0].tr, []
    with connected() as (service, client, sender):
        sender.start_run("benchmark", scan.events, contrasts=scan.contrasts(contrasts))
        began = time.perf_counter()
        for number, volume in enumerate(volumes, 1):
            sender.send(volume)
            while (left := began + number * tr - time.perf_counter()) > 0:
                if isinstance(result := client.receive(left), Quality):
                    latencies.append(result.latency_ms)
        metrics = service.request("/metrics")[1].decode()
    missed, waited = (
        float(re.search(rf"^boldstream_{name}_total (\S+)", metrics, re.M)[1])
        for name in ("deadlines_missed", "calibration_waits")
    )
    print(
        f"\n{len(volumes):,} volumes at TR {tr:g} s, {contrasts} contrasts: {missed:.0f} deadlines "
        f"missed, {waited:.0f} waits for a calibration\n  median {np.median(latencies):.1f} ms, "
        f"99th percentile {np.quantile(latencies, 0.99):.1f}, slowest {max(latencies):.0f} "
        f"(volume {np.argmax(latencies)})"
    )
