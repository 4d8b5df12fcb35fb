"""Posts that wait when the service stops."""

import json
import shutil
import threading
from datetime import UTC, datetime
from http.server import BaseHTTPRequestHandler, HTTPServer

import pytest

from boldstream.algorithms.errors import InputError
from boldstream.service.server.webhook import Webhook
from boldstream.streaming import Alert
from tests.end_to_end.harness import wait_for

ALERTS = [Alert("run", n, f"run:{n}", "enough", "stop", "Stop.") for n in (1, 2, 3, 4)]


@pytest.fixture
def site():
    class Handler(BaseHTTPRequestHandler):
        def do_POST(self):
            body = json.loads(self.rfile.read(int(self.headers["Content-Length"])))
            if is_up := server.is_up:
                server.posts.append(body)
            self.send_response(204 if is_up else 503)
            self.end_headers()

    with HTTPServer(("127.0.0.1", 0), Handler) as server:
        server.is_up, server.posts = True, []
        server.url = f"http://127.0.0.1:{server.server_port}/"
        threading.Thread(target=server.serve_forever, args=(0.02,), daemon=True).start()
        yield server
        server.shutdown()


@pytest.mark.parametrize("killed", [True, False])
def test_waiting_posts_are_sent_after_a_restart_and_show_their_age(site, tmp_path, killed):
    file, failures = tmp_path / "posts.json", []
    first = Webhook(site.url, lambda: failures.append(1), file)
    first.post(ALERTS[0])
    wait_for(lambda: site.posts)
    site.is_up = False
    first.post(ALERTS[1])
    first.post(ALERTS[2])
    if killed:  # only what is in the file at this moment is left
        wait_for(lambda: len(json.loads(file.read_text())["waiting"]) == 2)
        file = shutil.copy(file, tmp_path / "left.json")
    first.close()
    stopped, site.is_up = datetime.now(UTC), True
    second = Webhook(site.url, lambda: failures.append(1), tmp_path / file)
    second.post_missed(ALERTS)
    wait_for(lambda: len(site.posts) == 4)
    second.close()
    assert [post["id"] for post in site.posts] == [alert.id for alert in ALERTS]
    assert [post["resent"] for post in site.posts] == [False, True, True, True]
    assert datetime.fromisoformat(site.posts[2]["raised_at"]) <= stopped
    assert site.posts[3]["raised_at"] is None and not failures


def test_a_torn_file_is_passed_over_and_a_later_format_is_refused(site, tmp_path, caplog):
    (file := tmp_path / "posts.json").write_text('{"wait')
    Webhook(site.url, print, file).close()
    assert "cannot be read" in caplog.text
    file.write_text('{"format": 2}')
    with pytest.raises(InputError, match="later release"):
        Webhook(site.url, print, file)
