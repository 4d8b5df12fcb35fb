"""From a file's last byte to its volume's arrival, in a folder full of old files."""

import io
import random
import subprocess
import tempfile
import time
from pathlib import Path

import numpy as np
import pydicom

from boldstream.streaming import Subscriber, Volume, decode
from tests.end_to_end.harness import COMMAND, FREE


def watch(mosaic: Path, old: int = 20_000, count: int = 60) -> None:
    file, times = pydicom.dcmread(mosaic), []
    with tempfile.TemporaryDirectory() as folder, Subscriber(FREE) as inlet:
        for number in range(old):
            Path(folder, f"old{number}.dcm").write_bytes(bytes(128) + b"DICM")
        command = [*COMMAND, "watch", folder, "--to", inlet.endpoint]
        with subprocess.Popen(
            command, stdout=subprocess.PIPE, stderr=subprocess.DEVNULL
        ) as watcher:
            watcher.stdout.readline()
            inlet.receive(1.0)
            for number in range(1, count + 1):
                file.InstanceNumber = file.AcquisitionNumber = number
                file.save_as(content := io.BytesIO())
                Path(folder, f"new{number}.dcm").write_bytes(content.getvalue())
                began = time.perf_counter()
                assert isinstance(decode(inlet.receive(30)), Volume)
                times.append(1000 * (time.perf_counter() - began))
                inlet.receive(random.uniform(0.3, 0.5))
            watcher.terminate()
    del times[0]  # a run's first volume waits for the second, which is not written until then
    print(
        f"\nLast byte to volume sent, among {old:,} files: median {np.median(times):.0f} ms, "
        f"95th percentile {np.quantile(times, 0.95):.0f}, slowest {max(times):.0f}"
    )
