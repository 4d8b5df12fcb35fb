"""An operator who goes back, undoes things and looks at earlier visits."""

import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from boldstream.streaming import Notice, Sender
from tests import scans
from tests.end_to_end.browser import assert_accessible, chromium, opened
from tests.end_to_end.harness import Service, wait_for
from tests.service.session.test_visit import TAP, volumes

pytestmark = pytest.mark.long

STOP = '[triggers.enough]\nwhen = "minutes > 2"\naction = "stop"\nonce = true\n'


@pytest.fixture
def service(tmp_path):
    (protocols := tmp_path / "runs" / ".protocols").mkdir(parents=True)
    (protocols / "tap.toml").write_text(TAP + STOP)
    with Service(tmp_path, config="silence_s = 600") as running:
        yield running


@pytest.fixture
def page(service):
    with chromium() as browser, opened(browser, service.url, has_touch=True) as page:
        yield page


def send(service, messages, end=True, **start):
    with Sender(service.input) as sender:
        if start:
            sender.start_run(messages[0].run, **start)
        for message in messages:
            sender.send(message)
        if end:
            sender.end_run(messages[0].run)


def visit(service):
    return service.request("/api/visits/current")[1]


def remade(service, page, title):
    wait_for(lambda: not service.request("/api/status")[1]["correcting"], 240, 0.2)
    expect(page.locator("#verdict")).to_contain_text("confirmed")
    expect(page.locator("#findings-title")).to_have_text(title)


@pytest.mark.timeout(900)
def test_a_mistaken_visit_is_undone_and_a_run_is_left_out_and_taken_back(service, page):
    send(service, volumes("task-4", count=80), protocol="tap")
    expect(page.locator("#report")).to_be_visible()
    assert "stop" in [alert["action"] for alert in service.request("/api/alerts")[1]]
    expect(page.locator("#action")).not_to_have_text("Can stop")
    page.select_option("#protocol", "tap")
    page.get_by_text("New visit", exact=True).click()
    page.get_by_role("button", name="Begin").click()
    expect(page.locator("#protocol")).to_have_value("")
    expect(page.locator("#findings-title")).to_contain_text("An earlier visit")

    again = [replace(v, data=v.data * 1.01) for v in volumes("task-4", count=80)]
    send(service, again, protocol="tap")
    expect(page.locator("#name")).to_have_text("task-4-2")
    expect(page.locator("#report")).to_be_visible()
    page.get_by_text("New visit", exact=True).click()
    page.locator("#undo-visit").click()
    expect(page.locator("#visit-count")).to_contain_text("2 runs")
    remade(service, page, "Activation · The visit so far: 2 runs")
    assert [run["id"] for run in visit(service)["runs"]] == ["task-4", "task-4-2"]
    assert len(service.request("/api/visits")[1]) == 1

    page.locator("#visit-count").click()
    expect(page.locator("#visit-runs li").last).to_contain_text("task-4-2 · tap · ")
    for box in page.locator("#visit-runs input").all():
        box.click()
        expect(box).not_to_be_checked()
        remade(service, page, "Activation")
        box.click()
        expect(box).to_be_checked()
        remade(service, page, "Activation · The visit so far: 2 runs")

    page.goto(f"{service.url}/visits.html")
    expect(page.locator("tr")).to_have_count(2)
    assert_accessible(page)
    page.get_by_role("link", name="Report", exact=True).last.click()
    expect(page.locator("h1")).to_have_text("task-4-2")
    expect(page.locator("body")).not_to_contain_text("Granger")
    page.get_by_text("The whole visit").click()
    expect(page.locator("#runs")).to_contain_text("task-4-2")


def test_the_present_is_not_taken_for_an_earlier_run(service, page):
    send(service, volumes("before"), protocol="tap")
    wait_for(lambda: visit(service)["runs"] and service.request("/api/runs")[1])
    service.request("/api/visits", {})
    now = volumes("now", person=2, count=20)
    send(service, now[:12], end=False, protocol="tap")
    expect(page.locator("#name")).to_have_text("now")
    page.goto(f"{service.url}/#before")
    expect(page.locator("#message")).to_contain_text("The present run, now: Nothing from the")
    expect(page.locator("#visit")).to_be_hidden()
    page.goto(f"{service.url}/#gone")
    expect(page.locator("#veil")).to_contain_text("no such run")
    page.locator("#latest").click()
    service.request("/api/runs/current/end", {})
    with Sender(service.input) as sender:
        sender.send(now[12])
    expect(page.locator("#message")).to_contain_text("The scanner is still running")


def test_a_double_click_closes_one_alert(service, page):
    send(service, [Notice("folder", "First."), Notice("folder", "Second.")], end=False)
    expect(page.locator("#message")).to_have_text("Second.")
    page.locator("#acknowledge").hover()
    for count, left in ((1, "First."), (2, "First.")):
        page.mouse.down(click_count=count)
        page.mouse.up(click_count=count)
        expect(page.locator("#message")).to_have_text(left)
    page.wait_for_timeout(500)
    assert [alert["message"] for alert in service.request("/api/alerts")[1]] == ["First."]


def test_each_contrast_is_named_and_a_chosen_region_stays_chosen(service, page):
    contrasts = {"other": "look - tap", "b": "tap", "c": "look", "d": "tap + look"}
    recording = scans.volumes()
    send(service, recording[:55], end=False, events=scans.EVENTS, contrasts=contrasts)
    expect(page.locator("#verdict")).to_have_text("Nothing confirmed for other")
    page.locator("#contrasts").get_by_text("d", exact=True).click()
    page.locator("#regions .confirmed").first.click()
    send(service, recording[55:])
    expect(page.locator("#report")).to_be_visible()
    expect(page.locator("#regions .chosen")).to_have_count(1)

    page.get_by_role("button", name="Slices").click()
    picture = "document.getElementById('mosaic').toDataURL()"
    page.wait_for_timeout(500)
    whole, place = page.evaluate(picture), page.locator("#cursor").inner_text()
    box, touch = page.locator("#mosaic").bounding_box(), page.context.new_cdp_session(page)
    x, y = box["x"] + box["width"] / 2 - 40, box["y"] + box["height"] / 2 - 40
    for kind, offsets in (("Start", [0]), ("Start", [0, 40]), ("Move", [0, 120]), ("End", [])):
        points = [{"x": x + offset, "y": y, "id": n} for n, offset in enumerate(offsets)]
        touch.send("Input.dispatchTouchEvent", {"type": f"touch{kind}", "touchPoints": points})
    wait_for(lambda: page.evaluate(picture) != whole)
    assert float(page.locator("#zoom").input_value()) > 2
    expect(page.locator("#cursor")).to_have_text(place)

    colours = page.evaluate(
        "import('/console/colours.js').then(({ hue }) => [...Array(14).keys()].map(hue))"
    )
    assert len(set(colours)) == 14
