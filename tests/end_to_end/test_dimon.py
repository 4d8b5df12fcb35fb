"""A series that Dimon breaks off and goes on with, through the receiver into the service."""

import socket

import numpy as np

from boldstream.streaming import Alert
from boldstream.streaming.adapters.receivers.afni import END_OF_RUN
from tests import exports, scans
from tests.end_to_end.harness import Service, until
from tests.end_to_end.test_scanners import adapter
from tests.streaming.adapters.receivers.test_receivers import connect


def data_channel(port):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        channel = spare.getsockname()[1]
    with connect(port) as control:
        control.sendall(f"tcp:localhost:{channel}\0".encode())
    return connect(channel)


def series(data, affine, tr):
    """Commands, volumes and the end marker."""
    matrix = " ".join(map(str, (np.diag([-1, -1, 1, 1]) @ affine).ravel()))
    text = (
        f"ACQUISITION_TYPE 3D+timing\nTR {tr}\nDATUM float\nOBLIQUE_XFORM {matrix}\n"
        f"XYMATRIX {' '.join(map(str, data.shape[:3]))}\n\0"
    )
    data = data.astype("<f4")
    return text.encode() + data.tobytes("F") + END_OF_RUN.ljust(data[..., 0].nbytes, b"\0")


def test_two_stalls_leave_one_run_with_the_same_map(tmp_path):
    volumes = scans.volumes()
    data, grid = exports.joined(volumes), (volumes[0].affine, volumes[0].tr)
    rows = [f"{event.onset}\t{event.duration}\t{event.trial_type}" for event in scans.EVENTS]
    (events := tmp_path / "events.tsv").write_text(
        "\n".join(["onset\tduration\ttrial_type", *rows])
    )
    with (
        Service(tmp_path, "--events", events) as service,
        service.client() as client,
        adapter("receive", "afni", "--listen", "127.0.0.1:0", "--to", service.input) as line,
        data_channel(int(line.rpartition(":")[2])) as link,
    ):
        link.sendall(series(data, *grid))
        until(client)
        results = []
        for part in np.split(data, [30, 50], axis=3):
            link.sendall(series(part, *grid))
            results += until(client)
    whole, stalled = (scans.image(p) for p in service.runs.glob("*/contrast-task_stat-z_statmap*"))
    assert whole.max() > 5
    np.testing.assert_array_equal(stalled, whole)
    said = [alert.message for alert in scans.only(results, Alert) if alert.rule == "continued"]
    assert len(said) == 2 and "volume 30" in said[0] and "volume 50" in said[1]
