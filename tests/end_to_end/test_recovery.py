import json
import resource
import subprocess
import sys
import time
from pathlib import Path

import nibabel as nib
import numpy as np
import psutil
import pytest

from boldstream.algorithms.simulation import Jerk
from boldstream.service.storage.summary import read_summary
from boldstream.streaming import Alert, Map, RunState, Sender
from tests import scans
from tests.end_to_end.harness import Service, boldstream, until, wait_for
from tests.service.session.desk import Desk

JERKS = tuple(Jerk(n, (0.0, 1.2 * (-1) ** n, 0.0)) for n in (11, 30, 57))
SAME = ("*.nii.gz", "*confounds*", "*regions.tsv", "alerts.jsonl", "*.i16")


@pytest.mark.long
def test_kills_in_checkpoints_saves_and_recoveries_lose_nothing():
    command, root = [sys.executable, "-m", "benchmarks.kills"], Path(__file__).parents[2]
    last = boldstream(30, command=command, cwd=root).stdout.splitlines()[-1]
    assert last.startswith("30 kills") and "0 volumes lost, 0 maps differ" in last


def test_kills_lose_no_volume_and_repeat_no_alert(tmp_path):
    volumes, rng, kills = scans.volumes(jerks=JERKS), np.random.default_rng(0), 5
    with Service(tmp_path) as service, service.client() as client:
        with Sender(service.input) as sender:
            sender.start_run("run", scans.EVENTS)
            for volume in volumes:
                sender.send(volume)
            sender.end_run("run")
        undisturbed = scans.only(until(client), Alert)
        service.stop()
        expected, service.runs = service.runs / "run", tmp_path / "disturbed"

        # The sender is also started before the service.
        with Sender(service.input, timeout=120) as sender, service.client(wait=False) as client:
            sender.start_run("run", scans.EVENTS)
            for kill in range(kills):
                service.start(wait=kill % 5 != 3)
                for volume in volumes[80 * kill // kills : 80 * (kill + 1) // kills]:
                    sender.send(volume)
                if kill == kills - 1:  # while the results are being saved
                    sender.end_run("run")
                    sender.flush()
                time.sleep(rng.uniform(0, 1.5 if kill % 5 == 3 else 0.08))
                service.stop(kill=True)
            service.start()
            sender.flush()
            wait_for((service.runs / "run").exists)
            heard = list(iter(lambda: client.receive(0.2), None))
    assert [path.name for path in service.runs.glob("[!.]*")] == ["run"]
    assert [pattern for pattern in SAME if not any(expected.glob(pattern))] == []
    for path in (path for pattern in SAME for path in expected.glob(pattern)):
        assert path.read_bytes() == (service.runs / "run" / path.name).read_bytes(), path.name
    ids = [alert.id for alert in scans.only(heard, Alert)]
    assert len(ids) == len(set(ids)) and len(undisturbed) >= 3
    assert set(ids) == {alert.id for alert in undisturbed}

    boldstream("export", service.runs / "run", "--out", tmp_path / "bids")
    exported = nib.load(next(tmp_path.glob("bids/sub-01/func/*_bold.nii.gz")))
    np.testing.assert_array_equal(exported.dataobj, np.stack([v.data for v in volumes], -1))


def test_a_torn_record_is_reported_and_sigterm_saves_the_run(tmp_path):
    volumes = scans.volumes()
    with Service(tmp_path) as service, service.client(topics="run") as client:
        with Sender(service.input) as sender:
            for volume in volumes[:10]:
                sender.send(volume)
        service.stop(kill=True)
        journal = service.runs / ".active" / "run" / "journal.bsj"
        journal.write_bytes(journal.read_bytes()[:-500])
        service.start(wait=False)  # a SUB socket subscribes anew only while it is read
        resumed = until(client, "resumed")[-1]
        assert resumed.index == 8 and "torn last record" in resumed.reason
        assert service.stop() == 0
    assert json.loads((service.runs / "run" / "run.json").read_text())["ended_by"] == "shutdown"
    lines = [json.loads(line) for line in service.log.read_text().splitlines()]
    assert any(line.get("event") == "resumed" and "torn" in line["message"] for line in lines)


def test_the_maps_go_on_while_the_disk_is_full_and_nothing_is_lost(tmp_path):
    with Service(tmp_path) as service, service.client() as client:
        process = psutil.Process(service.process.pid)
        process.rlimit(resource.RLIMIT_FSIZE, (200_000, resource.RLIM_INFINITY))
        with Sender(service.input) as sender:
            sender.start_run("run", scans.EVENTS)
            for volume in scans.volumes():
                sender.send(volume)
            sender.end_run("run")
        results = until(client, "failed")
        assert len(scans.only(results, Map)) == 80
        assert "disk" in [alert.rule for alert in scans.only(results, Alert)]
        assert b"boldstream_journal_failing 1.0" in service.request("/metrics")[1]
        process.rlimit(resource.RLIMIT_FSIZE, (resource.RLIM_INFINITY,) * 2)
        assert scans.only(until(client), RunState)[-1].regions["task"]
    boldstream("export", service.runs / "run", "--out", tmp_path / "bids")
    assert nib.load(next(tmp_path.glob("bids/*/func/*_bold.nii.gz"))).dataobj[..., 79].any()


def test_a_burst_of_500_volumes_from_a_plain_sender(tmp_path):
    script = """
import json, sys, numpy as np, zmq
socket = zmq.Context().socket(zmq.XPUB)
socket.connect(sys.argv[1]); socket.recv()
head = np.zeros((96, 96, 48), "<f4"); head[40:56, 40:56, 20:28] = 900
for index in range(500):
    header = dict(v=1, run="burst", index=index, shape=head.shape, dtype="<f4", tr=1.0)
    header["affine"] = np.diag([3, 3, 3, 1]).tolist()
    socket.send_multipart([b"volume", json.dumps(header).encode(), (head + index % 3).tobytes("F")])
socket.send_multipart([b"run.end", b'{"v": 1, "run": "burst"}'])
socket.close(200_000); socket.context.term()
"""
    with Service(tmp_path) as service, service.client() as client:
        process = psutil.Process(service.process.pid)
        before = process.memory_info().rss
        with subprocess.Popen([sys.executable, "-c", script, service.input]):
            until(client)
        peak = resource_peak(process.pid)
    assert json.loads((service.runs / "burst" / "run.json").read_text())["volumes"] == 500
    assert peak - before < 250e6  # of 885 MB sent
    (service.runs / "burst" / "journal.bsj").unlink()


def resource_peak(pid):
    with open(f"/proc/{pid}/status") as status:  # noqa: PTH123
        return 1024 * next(int(line.split()[1]) for line in status if line.startswith("VmHWM"))


def test_a_broken_protocol_does_not_prevent_a_recovery(tmp_path):
    desk = Desk(tmp_path / "runs")
    desk.send(*scans.volumes()[:5])
    assert desk.session.runs.newest.journal.flush()
    desk.session.runs.newest.close()
    desk.data.close()
    (tmp_path / "broken.toml").write_text("[design")
    with Service(tmp_path, "--protocol", tmp_path / "broken.toml") as service:
        (alert,) = wait_for(lambda: service.request("/api/alerts")[1])
        assert "broken.toml" in alert["message"]
    assert read_summary(service.runs / "run").volumes == 5
