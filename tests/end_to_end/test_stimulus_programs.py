"""A real service, with a stimulus program that talks HTTP, Pyneal's protocol or real LSL."""

import json
import os
import re
import socket
import subprocess
import sys
from importlib.util import find_spec

import numpy as np
import pytest

from boldstream.service.server.links.lsl import THIS_MACHINE
from boldstream.streaming import Map, Quality, Sender
from tests import scans
from tests.end_to_end.harness import Service, until, wait_for
from tests.handover import isolated

PROTOCOL = f"[regions.left]\ncentre_mm = {list(scans.LEFT)}\nradius_mm = 10\n"


@pytest.fixture
def protocol(tmp_path):
    (tmp_path / "protocol.toml").write_text(PROTOCOL)
    return tmp_path / "protocol.toml"


@pytest.mark.long
def test_markers_by_http_make_the_map_and_pyneal_serves_the_signal(tmp_path, protocol):
    config, volumes = '[[links]]\nkind = "pyneal"\nlisten = "127.0.0.1:0"', scans.volumes()[:40]
    with Service(tmp_path, "--protocol", protocol, config=config) as service:
        assert service.request("/api/marker", {})[0] == 409
        assert service.request("/api/pulse", {"time": 1000}) == (200, {})
        with service.client() as client, Sender(service.input) as sender:
            for volume in volumes:
                for event in scans.EVENTS:
                    ends = {"begin": event.onset, "end": event.onset + event.duration}
                    for block in (block for block, at in ends.items() if at == 2 * volume.index):
                        sender.flush()
                        marker = {"trial_type": event.trial_type, "block": block}
                        reply = service.request(
                            "/api/marker", marker | {"time": 1000 + ends[block]}
                        )
                        assert reply == (200, {"onset": ends[block]})
                sender.send(volume)
            sender.flush()
            port = re.search(r"listens on 127.0.0.1:(\d+)", service.log.read_text())[1]
            with socket.create_connection(("127.0.0.1", int(port)), 10) as link:
                link.sendall(b"0012")
                answer = json.loads(link.makefile().readline())
            sender.end_run("run")
            results = until(client)
    signal = scans.only(results, Quality)[12].outputs["percent_change_left"]
    assert signal > 1
    assert answer["average"] == pytest.approx(100 + signal)
    known = scans.results(volumes)[1][-1]
    np.testing.assert_allclose(scans.only(results, Map)[-1].z, known.z, atol=1e-4)


@pytest.mark.long
def test_lsl_markers_come_in_and_results_go_out(tmp_path, protocol, monkeypatch, request):
    if not find_spec("mne_lsl"):
        pytest.skip("needs mne-lsl")
    if not os.environ.get("BOLDSTREAM_TEST_ISOLATED"):
        # liblsl opens its data ports on every address, so both ends are run in another network.
        flags = ["-q", "-p", "no:cacheprovider", "--basetemp", tmp_path / "inner"]
        test = f"{__file__}::{request.node.name}"
        command = isolated(sys.executable, "-m", "pytest", *flags, test)
        monkeypatch.setenv("BOLDSTREAM_TEST_ISOLATED", "1")
        monkeypatch.delenv("PYTEST_ADDOPTS", raising=False)
        done = subprocess.run(command, capture_output=True, text=True, timeout=600)
        assert done.returncode == 0 and "1 passed" in done.stdout, done.stdout + done.stderr
        return
    # The library reads this once, so it must be in place before the library is loaded.
    (tmp_path / "lsl_api.cfg").write_text(THIS_MACHINE)
    monkeypatch.setenv("LSLAPICFG", str(tmp_path / "lsl_api.cfg"))
    from mne_lsl import lsl

    task, trigger = f"task-{os.getpid()}", f"trigger-{os.getpid()}"
    markers = lsl.StreamOutlet(lsl.StreamInfo(task, "Markers", 1, 0, "string", task))
    line = lsl.StreamOutlet(lsl.StreamInfo(trigger, "Trigger", 1, 100, "int32", trigger))
    config = f'insecure = true\n[[links]]\nkind = "lsl"\nmarkers = {[task, trigger]}\npulse = 5'
    protocol.write_text(PROTOCOL + '[feedback]\nregion = "left"\n')

    def pull(name, count):
        samples = []
        wait_for(
            lambda: samples.extend(np.array(inlets[name].pull_chunk()[0])) or samples[count - 1 :]
        )
        return samples

    with Service(tmp_path, "--protocol", protocol, config=config) as service:
        inlets = {}
        for name in ("feedback", "quality", "outputs", "alerts"):
            inlets[name] = lsl.StreamInlet(lsl.resolve_streams(20, name=f"boldstream-{name}")[0])
            inlets[name].open_stream(20)
        wait_for(lambda: service.log.read_text().count("following the LSL stream") == 2)
        zero = lsl.local_clock() - 30
        for step, level in enumerate([0, 5, 5, 5, 0], -1):
            line.push_sample(np.array([level]), zero + step / 100)
        markers.push_sample(["{"])  # its alert shows that what came before has been taken
        assert "bad JSON" in json.loads(pull("alerts", 1)[0][0])["message"]
        for at, text in [(-9, "practice"), (10, "tap/begin"), (26, "tap/end"), (28, "beep")]:
            markers.push_sample([text], zero + at)
        markers.push_sample(['{"duration": -1}'])
        assert "negative" in json.loads(pull("alerts", 1)[0][0])["message"]
        with service.client() as client, Sender(service.input) as sender:
            for volume in scans.volumes()[:20]:
                sender.send(volume)
            sender.end_run("run")
            published = scans.only(until(client), Quality)
        events = service.request("/api/runs/current")[1]["events"]
        quality, feedback, outputs = (pull(name, 20) for name in ("quality", "feedback", "outputs"))
        inlets.clear()
    assert [event["trial_type"] for event in events] == ["tap", "beep"]
    times = [(event["onset"], event["duration"]) for event in events]
    np.testing.assert_allclose(times, [(10, 16), (28, 0)], atol=0.02)
    assert [row[1] for row in quality[5:]] == [q.framewise_displacement for q in published[5:]]
    assert [json.loads(row[0])["outputs"] for row in outputs] == [q.outputs for q in published]
    values = np.array([q.outputs.get("feedback") for q in published], float)
    assert np.isfinite(values).any()
    np.testing.assert_array_equal([row[1] for row in feedback], values)
