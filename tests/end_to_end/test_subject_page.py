import json
import subprocess
import sys
from pathlib import Path

import pytest
from playwright.sync_api import expect

from boldstream.streaming import Sender
from tests import scans
from tests.end_to_end.browser import assert_accessible, chromium, opened
from tests.end_to_end.harness import Service, boldstream, until

EXAMPLE = Path(__file__).parents[2] / "examples" / "feedback_display.py"
CUE = "<b>Tap</b> your fingers"
PROTOCOL = f"""
regions.left = {{centre_mm = [-30, 0, 0], radius_mm = 10}}
feedback = {{region = "left", show_motion = true, cues.tap = "{CUE}"}}
"""
pytestmark = pytest.mark.long


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("subject")
    boldstream("keys", folder / "keys")
    (folder / "p.toml").write_text(PROTOCOL)
    flags = "--keys", folder / "keys", "--protocol", folder / "p.toml"
    with Service(folder, *flags, config="silence_s = 600") as running:
        running.token = (folder / "keys" / "subject-token").read_text().strip()
        running.key = folder / "keys" / "clients" / "scanner.key_secret"
        yield running


def test_a_run_reaches_the_page_and_the_example(browser, service, tmp_path):
    volumes = scans.volumes("shown")
    command = [sys.executable, EXAMPLE, service.output, "--key", service.key, "--stale", "600"]
    with (
        subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as example,
        opened(browser, f"{service.url}/subject?token={service.token}") as page,
        Sender(service.input, key=service.key) as sender,
        service.client(topics=["feedback", "map", "quality", "run"], key=service.key) as client,
    ):
        try:
            assert example.stdout.readline() == "+\n" and page.url == f"{service.url}/subject"
            page.mouse.move(9, 9)
            expect(page.locator("#link")).to_have_text("Connected")
            assert_accessible(page)

            # The scan has reached 22 s, and no further volume comes.
            events = [scans.Event(10, 14, "tap"), scans.Event(24, 60, "look")]
            sender.start_run("shown", events)
            page.evaluate("""() => {
              window.cues = [];
              const note = () => cues.push(cue.textContent);
              new MutationObserver(note).observe(cue, {childList: true});
            }""")
            for volume in volumes[:11]:
                sender.send(volume)
            page.wait_for_selector("#thermometer.held")
            assert float(page.get_attribute("#thermometer", "aria-valuenow")) > 0.9
            assert page.is_visible("#motion") and not page.is_visible("#setup")
            page.screenshot(path=tmp_path / "running.png")
            expect(page.locator("#thermometer")).to_be_hidden()
            assert page.evaluate("cues")[-3:] == [CUE, "look", ""]
            assert page.is_visible("#cross") and not page.is_visible("#motion")

            status = "path => fetch(path, {method: path.endsWith('end') ? 'POST' : 'GET'})"
            for path in ("/", "/api/status", "/api/runs/shown/map", "/api/runs/current/end"):
                assert page.evaluate(f"{status}.then(reply => reply.status)", path) == 401
            sender.end_run("shown")
            published = until(client, "ended")
            lines = example.communicate(timeout=60)[0].splitlines()
        finally:
            example.kill()
    assert example.returncode == 0 and lines[-1] == "+" and lines[-2].count("#") > 35
    order = [(each.index, each.topic) for each in published if each.topic != "run"]
    assert order == [(n, topic) for n in range(11) for topic in ("feedback", "map", "quality")]


def test_the_page_goes_neutral_when_the_service_falls_silent(browser, service, tmp_path):
    screen = {"now": 5, "late_at": 999, "neutral_at": 999, "cues": [[0, 999, "Raise the level"]]}
    screen |= {"value": 0.8, "held": False, "baseline": 0.5, "motion": 1.4}
    with opened(browser, f"{service.url}/subject?token={service.token}", (1024, 768)) as page:
        sockets = []
        page.route_web_socket("**/subject/ws", lambda socket: sockets.append(socket))
        page.clock.install()
        page.reload()
        page.clock.pause_at(page.evaluate("Date.now() / 1000") + 60)
        while not sockets:
            page.evaluate("0")
        sockets[-1].send(json.dumps(screen))
        while not page.is_visible("#thermometer"):
            page.clock.run_for(20)
        assert page.inner_text("#cue") == "Raise the level" and page.is_visible(".moving")
        page.screenshot(path=tmp_path / "moving.png", animations="disabled")
        whole, level = (page.locator(part).bounding_box() for part in ("#thermometer", "#level"))
        assert level["height"] / whole["height"] == pytest.approx(0.8, abs=0.01)
        page.clock.run_for(3100)
        assert not page.is_visible("#thermometer") and not page.inner_text("#cue")
        page.keyboard.press("Tab")
        page.clock.run_for(20)
        page.click("#mirror")
        assert page.get_attribute("#picture", "class") == "mirrored"
        page.clock.resume()
        sockets[-1].send(json.dumps(screen))
        expect(page.locator("#thermometer")).to_be_visible()
        assert_accessible(page)
