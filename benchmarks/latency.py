"""From a sender's send to a subscriber's map, beside the peers."""

import argparse
import tempfile
import time
from pathlib import Path

import numpy as np

from benchmarks import peers
from boldstream.service.inputs.events import read_events
from boldstream.service.inputs.recording import open_recording
from boldstream.streaming import Map, Sender
from tests.end_to_end.harness import Service, until


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("bold", type=Path)
    parser.add_argument("events", type=Path)
    args = parser.parse_args()
    volumes = list(open_recording(args.bold).volumes("benchmark"))
    theirs, ours = peers.python_rtspm(volumes[:12]), []
    with (
        tempfile.TemporaryDirectory() as folder,
        Service(Path(folder)) as service,
        service.client() as client,
        Sender(service.input) as sender,
    ):
        sender.start_run("benchmark", read_events(args.events))
        for volume in volumes:
            began = time.perf_counter()
            sender.send(volume)
            while not isinstance(client.receive(60), Map):
                pass
            ours.append(1000 * (time.perf_counter() - began))
            time.sleep(0.2)
        sender.end_run("benchmark")
        until(client)
    theirs += peers.python_rtspm(volumes[:12])
    print(f"boldstream   {np.median(ours):.1f} ms, 99th percentile {np.quantile(ours, 0.99):.1f}")
    print(f"python-rtspm {np.median(theirs):.1f} ms: {np.median(theirs) / np.median(ours):.1f}x")
    print(f"niimath      {peers.niimath(volumes):.1f} ms")


if __name__ == "__main__":
    main()
