import json
import subprocess
import sys
from pathlib import Path
from urllib.parse import quote

import nibabel as nib
import numpy as np
import pytest
import zmq
from msgspec.structs import replace

from boldstream.streaming import Alert, Event, Map, Quality, RunState, Sender, encode
from tests import scans
from tests.end_to_end.harness import Service, boldstream, until

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("service")
    _, events = scans.save(folder, scans.volumes())
    with Service(folder, "--events", events, config="silence_s = 1") as running:
        yield running


@pytest.fixture
def client(service):
    # A new client is given the open alerts, and those of an earlier test are not wanted.
    for alert in service.request("/api/alerts")[1]:
        service.request(f"/api/alerts/{quote(alert['id'], safe='')}/acknowledge", {})
    assert not service.request("/api/alerts")[1]
    with service.client() as connected:
        yield connected


@pytest.fixture
def plain(service):
    with zmq.Context() as context, context.socket(zmq.XPUB) as socket:
        socket.connect(service.input)
        assert socket.poll(10_000)
        yield socket


def test_plain_volumes_of_two_geometries_with_rubbish_between(service, client, plain):
    first = scans.volumes("first")
    second = [replace(v, run="second", data=v.data[2:, 1:], tr=0.2) for v in first[:5]]
    for volume in first + second:
        frames = encode(volume)
        if (volume.run, volume.index) == ("first", 30):
            plain.send_multipart([*frames[:2], b"short"])
            plain.send_multipart([b"volume", b"{", b""])
            plain.send_multipart(encode(replace(volume, data=volume.data[1:])))
        plain.send_multipart(frames)
    results = until(client, count=2)

    maps = scans.only(results, Map)
    assert [(m.run, m.index, m.shape) for m in maps] == [
        (v.run, v.index, v.shape) for v in first + second
    ]
    np.testing.assert_array_equal(maps[79].z, scans.results(first)[1][-1].z)
    states = scans.only(results, RunState)
    reasons = [s.reason for s in states if s.state == "refused"]
    for cause, reason in zip(("5 bytes", "JSON", "shape changed"), reasons, strict=True):
        assert cause in reason
    assert [s.reason for s in states if s.state == "ended"] == ["next run", "silence"]
    saved = next(s for s in states if s.state == "saved")
    assert saved.folder == str(service.runs / "first")
    assert saved.regions["task"][0].p_corrected < 0.01


def test_events_added_during_the_run_give_the_same_z(service, client):
    with Sender(service.input) as sender:
        sender.start_run("live", [], volumes=80)
        for volume in scans.volumes("live"):
            due = [e for e in scans.EVENTS if e.onset // 2 == volume.index]
            sender.update_run("live", due)
            sender.send(volume)
        sender.update_run("live", [Event(10, 5, "late")])
        sender.end_run("live")
    results = until(client)
    last = scans.only(results, Map)[-1]
    np.testing.assert_array_equal(last.z, scans.results(scans.volumes())[1][-1].z)
    assert last.confirmed > 40
    assert [
        "is past" in s.reason for s in scans.only(results, RunState) if s.state == "refused"
    ] == [True]


def test_a_wrong_contrast_costs_only_its_own_map(service, client):
    with Sender(service.input) as sender:
        sender.start_run("typo", contrasts={"good": "tap", "bad": "tapp"})
        for volume in scans.volumes("typo")[:40]:
            sender.send(volume)
        sender.end_run("typo")
    results = until(client)
    good, bad = scans.only(results, Map)[-2:]
    assert good.provisional and bad.state == "waiting"
    assert "did you mean 'tap'" in scans.only(results, Alert)[0].message


@pytest.mark.parametrize("name", ["../../out", ".", "a/b\\c", "é" * 200])
def test_a_name_stays_in_the_data_folder_and_is_never_overwritten(service, client, name):
    with Sender(service.input) as sender:
        for count in (3, 4):
            sender.start_run(name, [])
            for volume in scans.volumes(name)[:count]:
                sender.send(volume)
            sender.end_run(name)
    results = until(client, count=2)
    assert not scans.only(results, Map)
    assert len(scans.only(results, Quality)) == 7
    folders = [Path(s.folder) for s in scans.only(results, RunState) if s.folder]
    assert [folder.parent for folder in folders] == [service.runs] * 2
    summaries = [json.loads((folder / "run.json").read_text()) for folder in folders]
    assert [(s["run"], s["volumes"]) for s in summaries] == [(name, 3), (name, 4)]


def test_replay_brings_its_whole_protocol(service, client, tmp_path):
    bold, _ = scans.save(tmp_path, scans.volumes())
    scanner = scans.scanner()
    half = scanner.activation & (np.indices(scanner.shape)[2] >= scanner.shape[2] // 2)
    nib.save(nib.Nifti1Image(half.astype(np.uint8), scanner.affine), tmp_path / "half.nii")
    protocol = tmp_path / "p.toml"
    protocol.write_text(
        'design.events = "events.tsv"\ncontrasts.any = "tap; look"\n'
        'detection.search = "half"\nregions.half.mask = "half.nii"'
    )
    boldstream("replay", bold, "--protocol", protocol, "--to", service.input, "--speed", 100)
    last = scans.only(until(client), Map)[-1]
    boldstream("analyze", bold, "--protocol", protocol, "--out", tmp_path / "out")
    confirmed = scans.image(tmp_path / "out" / "contrast-any_desc-confirmed_mask.nii.gz")
    np.testing.assert_array_equal(last.confirmed_mask, confirmed)
    assert last.confirmed > 0.7 * half.sum()
    assert not last.confirmed_mask[~half].any() and last.provisional_mask[~half].any()


def test_the_examples_work_against_the_service(service, client):
    def example(name, *arguments):
        command = [sys.executable, EXAMPLES / name, *arguments]
        return subprocess.Popen(command, stdout=subprocess.PIPE, text=True)

    with example("print_maps.py", service.output) as printer:
        assert "connected" in printer.stdout.readline()
        with example("send_volumes.py", service.input, "--pause", "0") as sender:
            assert sender.wait(60) == 0
        assert printer.stdout.read().count("confirmed") == 80
    assert scans.only(until(client), Map)[-1].confirmed > 100


def test_metrics_and_a_taken_port(service, tmp_path):
    assert b"boldstream_volumes_received_total" in service.request("/metrics")[1]
    done = boldstream("serve", "--input", service.input, status=2, cwd=tmp_path)
    assert "in use" in done.stderr
