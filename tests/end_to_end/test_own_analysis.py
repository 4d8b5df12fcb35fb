"""The example analysis in a real service, as far as the console."""

from pathlib import Path

import pytest
from playwright.sync_api import expect

from boldstream.streaming import Alert, Quality, Sender
from tests import scans
from tests.end_to_end.browser import assert_accessible, chromium, opened
from tests.end_to_end.harness import Service, boldstream, until

EXAMPLE = Path(__file__).parents[2] / "examples/own_analysis.py"
BROKEN = """
class Broken:
    def measure(self, volume):
        if volume.index == 30:
            while True:
                pass
        return {"brain": volume.data[volume.mask].mean()}
"""

pytestmark = pytest.mark.long


def test_its_numbers_reach_clients_and_the_console(tmp_path):
    (tmp_path / "broken.py").write_text(BROKEN)
    volumes = scans.volumes()[:40]
    with (
        Service(tmp_path, config=f'analyses = ["{EXAMPLE}", "broken.py"]') as service,
        service.client() as client,
        Sender(service.input) as sender,
        chromium() as browser,
        opened(browser, service.url) as page,
    ):
        button = page.get_by_role("button", name="Outputs")
        expect(page.locator("#state")).to_have_text("Ready")
        expect(button).to_be_hidden()
        sender.start_run("run", list(scans.EVENTS))
        for volume in volumes:
            sender.send(volume)
        sender.end_run("run")
        results = until(client, "ended")
        qualities = scans.only(results, Quality)
        assert list(qualities[29].outputs) == ["left_minus_right", "brain"]
        assert list(qualities[-1].outputs) == ["left_minus_right"]
        (alert,) = [each for each in scans.only(results, Alert) if each.rule == "analysis"]
        assert alert.index == 30 and "broken.py is switched off" in alert.message

        button.click()
        for name in ("left_minus_right", "brain"):
            expect(page.get_by_role("img", name=name, exact=True)).to_be_visible()
        assert_accessible(page)


def test_a_wrong_name_stops_the_start(tmp_path):
    done = boldstream("serve", "--analysis", "gone.py", cwd=tmp_path, status=2)
    assert "gone.py: no such file" in done.stderr and not list(tmp_path.iterdir())
