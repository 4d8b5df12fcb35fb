"""A planned visit through the real service, its API and its console."""

import pytest
from playwright.sync_api import expect

from boldstream.streaming import Sender, Visit
from tests import scans
from tests.end_to_end.browser import chromium, opened
from tests.end_to_end.harness import Service, until, wait_for
from tests.service.session.test_visit import REST_THEN_TAP, TAP, volumes


@pytest.mark.long
def test_a_planned_visit_survives_a_kill_and_is_steered_from_the_console(tmp_path):
    plan = REST_THEN_TAP + 'name = "<b>tap</b>"\n'
    for name, content in {"tap": TAP, "rest": "", "plan": plan}.items():
        (tmp_path / f"{name}.toml").write_text(content)

    def visit():
        return service.request("/api/visits/current")[1]

    with Service(tmp_path, config='plan = "plan.toml"\nsilence_s = 600') as service:
        with service.client() as usual, Sender(service.input) as sender:
            for volume in volumes("r", count=24):
                sender.send(volume)
            sender.end_run("r")
            assert not scans.only(until(usual), Visit)
            for volume in volumes("t"):
                sender.send(volume)
            wait_for(lambda: len(visit()["runs"]) == 2)
        assert service.request("/api/visits", {})[0] == 409
        service.stop(kill=True)
        service.start()
        with service.client(topics="visit") as client:
            assert [step.state for step in client.receive(30).steps] == ["done", "running"]
        service.request("/api/runs/current/end", {})
        first = visit()["id"]
        assert service.request("/api/visits", {"plan": str(tmp_path / "plan.toml")})[0] == 400
        assert service.request("/api/visits", {}, headers={"Origin": "http://other"})[0] == 403
        assert service.request("/api/visits/..")[0] == 404

        with chromium() as browser, opened(browser, service.url) as page:
            advice = page.locator("#visit-advice")
            expect(advice).to_have_text("Repeat <b>tap</b>. Not confirmed: left.")
            page.get_by_role("button", name="Accept").click()
            expect(advice).to_contain_text("The subject can come out.")
            page.locator("#visit-count").click()
            page.locator("#visit-runs input").first.click()
            expect(advice).to_have_text("Next: rest.")
            page.screenshot(path=tmp_path / "visit.png")
            page.get_by_text("New visit", exact=True).click()
            page.get_by_role("button", name="No plan").click()
            expect(page.locator("#visit-steps li")).to_have_count(0)
        current, earlier = service.request("/api/visits")[1]
        assert current["runs"] == [] and earlier["id"] == first and earlier["runs"][0]["left_out"]
        late = {"run": "r", "left_out": False}
        assert service.request(f"/api/visits/{first}/runs", late)[0] == 409
