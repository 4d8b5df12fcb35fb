import json
import subprocess
import sys
import threading
from http.server import BaseHTTPRequestHandler, HTTPServer
from pathlib import Path
from urllib.parse import quote

import pytest

from boldstream.algorithms.simulation import Jerk
from boldstream.service.inputs.recording import paced
from boldstream.streaming import Alert, Event, Map, Sender
from tests import scans
from tests.end_to_end.harness import Service, until, wait_for

JERK = (Jerk(6, (0.0, 1.0, 0.0)),)
EVENTS = [{"onset": e.onset, "duration": 16, "trial_type": e.trial_type} for e in scans.EVENTS]


@pytest.fixture(scope="module")
def hook():
    """A site's server, which holds its first request until told, and then fails it."""
    posts, release = [], threading.Event()

    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            posts.append(json.loads(self.rfile.read(int(self.headers["Content-Length"]))))
            release.wait(4)
            self.send_response(500 if len(posts) == 1 else 204)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        threading.Thread(target=server.serve_forever, daemon=True).start()
        yield f"http://127.0.0.1:{server.server_port}/", posts, release
        server.shutdown()


@pytest.fixture(scope="module")
def service(tmp_path_factory, hook):
    with Service(tmp_path_factory.mktemp("control"), config=f'webhook = "{hook[0]}"') as running:
        yield running


def test_an_alert_reaches_the_topic_the_webhook_a_late_client_and_the_folder(service, hook):
    _, posts, release = hook
    with service.client() as early, Sender(service.input) as sender:
        for volume in scans.volumes("a b", jerks=JERK)[:12]:
            sender.send(volume)
        sender.flush()
        release.set()
        wait_for(lambda: len(posts) == 2)
        with service.client(topics="alert") as late:
            alert = late.receive(30)
            assert (alert.index, alert.resent, posts[1]["id"]) == (6, True, alert.id)
            assert service.request(f"/api/alerts/{quote(alert.id)}/acknowledge", {})[0] == 200
            assert late.receive(30).acknowledged
        assert service.request("/api/alerts") == (200, [])
        sender.end_run("a b")
        assert [a.acknowledged for a in scans.only(until(early), Alert)] == [False, True]
    saved = json.loads((service.runs / "a%20b" / "alerts.jsonl").read_text())
    assert (saved["index"], saved["action"], saved["acknowledged"]) == (6, "warn", True)


def test_the_stimulus_computer_starts_adds_to_extends_and_ends_a_run(service):
    def post(path, body):
        return service.request(f"/api/runs{path}", body)

    assert post("/current/end", {})[0] == 409
    assert (
        "did you mean 'tap'" in post("", {"events": EVENTS, "contrasts": {"a": "tapp"}})[1]["error"]
    )
    assert post("", {"evnts": []})[0] == 400
    assert post("", {"events": EVENTS[:1], "volumes": 40})[0] == 200
    assert post("/current/events", {"events": EVENTS[1:2]})[0] == 200
    volumes = scans.volumes("any name")
    with service.client() as client, Sender(service.input) as sender:
        for volume in volumes[:30]:
            sender.send(volume)
        sender.flush()
        assert "is past" in post("/current/events", {"events": EVENTS[:1]})[1]["error"]
        assert post("/any%20name/events", {"events": EVENTS[2:]})[0] == 200
        assert post("/current/extend", {"seconds": 80}) == (200, {"volumes": 80})
        for volume in volumes[30:]:
            sender.send(volume)
        sender.flush()
        assert post("/current/end", {})[0] == 200
        last = scans.only(until(client), Map)[-1]
    assert (last.z == scans.results(volumes)[1][-1].z).all()
    assert service.request("/api/runs/current")[1]["run"]["planned"] == 80


def test_the_example_paradigm_ends_on_stop(service):
    script = Path(__file__).parents[2] / "examples" / "stimulus.py"
    blocks = tuple(Event(10 + 32 * n, 16, "tap") for n in range(10))
    volumes = scans.volumes("paradigm", events=blocks, volumes=170)
    command = [sys.executable, script, service.url, "--speed=30"]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as paradigm:
        assert "waiting" in paradigm.stdout.readline()
        with service.client() as client, Sender(service.input) as sender:
            for volume in paced(volumes, 30):
                if paradigm.poll() is not None:
                    break
                sender.send(volume)
            assert "stopping on advice" in paradigm.stdout.read()
            assert scans.only(until(client), Map)[-1].index < 150
    assert paradigm.returncode == 0
