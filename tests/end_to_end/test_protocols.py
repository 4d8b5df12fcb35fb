"""Setting up a run in the browser, and protocols that change under a running service."""

import re

import pytest
from playwright.sync_api import expect

from boldstream.service.protocols.load import load_setup
from boldstream.streaming import Map, Sender
from tests import scans
from tests.end_to_end.browser import assert_accessible, chromium, opened
from tests.end_to_end.harness import Service, boldstream, until, wait_for

pytestmark = pytest.mark.long

NAME = "<img src=x onerror=alert(1)> 左"
DROP = """([name, text]) => {
  const dataTransfer = new DataTransfer();
  dataTransfer.items.add(new File([text], name));
  document.body.dispatchEvent(new DragEvent("drop", { dataTransfer, bubbles: true }));
}"""


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("protocols")) as running:
        yield running


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


def press(page, name):
    page.get_by_role("button", name=name, exact=True).click()


def test_from_an_empty_data_folder_to_a_confirmed_map(browser, service, data):
    with opened(browser, f"{service.url}/protocols.html") as page, service.client() as client:
        expect(page.locator("#paradigm-list button")).to_have_count(8)
        assert_accessible(page)
        press(page, "Hand movement")
        expect(page.locator("#drawing polyline")).to_have_count(2)
        assert_accessible(page)
        page.locator("#file").set_input_files(data / "task-motor/events.tsv")
        expect(page.locator("#maps-hint")).to_contain_text("left hand, right hand")
        expect(page.locator("#verdict")).to_have_text("This protocol can be used.")
        expect(page.locator("#drawing rect")).to_have_count(9)
        press(page, "Save")
        press(page, "Use for the next run")
        page.wait_for_url(f"{service.url}/")
        expect(page.locator("#protocol")).to_have_value("Hand movement")
        # The recording's own events are not sent.
        bold = service.log.parent / "motor.nii.gz"
        bold.symlink_to(data / "task-motor/bold.nii.gz")
        boldstream("replay", bold, "--tr", 2, "--to", service.input, "--speed", 0)
        last = scans.only(until(client), Map)[-1]
        assert last.contrast == "task" and last.confirmed > 200
        (run,) = service.runs.glob("[!.]*")
        assert "precentral" in (run / "contrast-task_regions.tsv").read_text()


def test_a_protocol_is_typed_checked_and_saved(browser, service):
    with opened(browser, f"{service.url}/protocols.html", (820, 1180)) as page:
        verdict, keys = page.locator("#verdict"), page.keyboard
        press(page, "Something else")
        expect(page.locator("#name")).to_be_focused()
        keys.type("Käsi & jalka")
        press(page, "Add a condition")
        for text in ("tap", "12,5", "10", "50", "4"):
            keys.type(text)
            keys.press("Tab")
        expect(verdict).to_contain_text("one time or two?")
        page.get_by_label("Starts at").fill("10")
        press(page, "Add a condition")
        for text in ("other", "10, 60 110;160", "10"):
            keys.type(text)
            keys.press("Tab")
        press(page, "Add a map")
        page.get_by_role("group", name="More active during").get_by_label("tap").check()
        page.get_by_role("group", name="than during").get_by_label("other").check()
        expect(verdict).to_contain_text("cannot be estimated")
        press(page, "Save")
        expect(page.locator("#refusal")).to_contain_text("Not saved")
        page.get_by_label("Starts at").last.fill("35 85 135 185")
        page.get_by_label("Condition", exact=True).last.fill(NAME)
        page.get_by_label("Region", exact=True).select_option("precentral gyrus")
        page.get_by_label("Side of the brain").select_option("left ")
        press(page, "Add the region")
        page.get_by_label("Region", exact=True).select_option("insula")
        expect(verdict).to_have_text("This protocol can be used.")
        expect(page.locator("#drawing")).to_contain_text(NAME)
        page.get_by_text("More settings").click()
        assert_accessible(page)
        page.locator("#name").press("Enter")
        expect(page.locator("#use")).to_be_focused()
        file = service.runs / ".protocols/Käsi & jalka.toml"
        setup = load_setup(file)
        assert setup.contrasts()[0].rows == ({"tap": 1, NAME: -1},)
        assert [event.onset for event in setup.events] == list(range(10, 200, 25))
        assert setup.protocol.detection.expect == ["left precentral gyrus", "left insula"]

        page.evaluate(DROP, ["go.1D", "10:5 40:5\n20:5 60:5 100:5\n"])
        expect(verdict).to_contain_text("several runs")
        page.get_by_label("Which of the file's runs").select_option("2")
        expect(page.locator("#drawing rect")).to_have_count(3)
        file.write_text(f"# Changed by hand\n{file.read_text()}")
        press(page, "Save")
        expect(page.locator("#refusal")).to_contain_text("changed on disk")
        page.locator("#name").fill("go")
        press(page, "Save as a new protocol")
        expect(page.locator("#saved")).to_have_text("Saved.")
        assert load_setup(file.with_name("go.toml")).conditions == ["go"]


def test_second_thoughts_lose_nothing_and_no_name_lies(browser, service):
    with opened(browser, f"{service.url}/protocols.html") as page:
        verdict, names = page.locator("#verdict"), page.get_by_label("Condition", exact=True)
        maps = page.get_by_label("Map", exact=True)
        page.locator("#paradigm-list").get_by_text("Foot movement").click()
        page.locator("#name").fill("feet")
        for row, text in enumerate(("right", "left")):
            names.nth(row).clear()
            names.nth(row).press_sequentially(text)
        expect(maps.first).to_have_value("right foot")
        page.evaluate(DROP, ["notes.txt", "not a timing file"])
        expect(page.locator("#trouble")).to_contain_text("Nothing has been changed")
        page.evaluate(DROP, ["go.1D", "10:5 40:5 70:5\n"])
        expect(maps).to_have_count(0)
        press(page, "Add a map")
        page.get_by_role("group", name="More active during").get_by_label("go").check()
        page.evaluate(DROP, ["go.1D", "10:5 40:5 75:5 110:5\n"])
        expect(page.locator("#drawing rect")).to_have_count(4)
        expect(maps).to_have_count(1)
        page.get_by_role("button", name="Remove this map").click()
        page.locator("#remove-files").click()
        expect(names.first).to_have_value("right")
        expect(maps).to_have_count(2)
        page.get_by_role("group", name="than during").first.get_by_label("right").check()
        page.get_by_role("group", name="More active during").first.get_by_label("left").check()
        expect(verdict).to_contain_text("'right foot' shows left over right")
        maps.first.clear()
        page.locator("#notes").fill("Bewegen Sie die Zehen.")
        press(page, "Save")
        expect(page.locator("#saved")).to_have_text("Saved.")
        page.get_by_role("group", name="than during").first.get_by_label("left").check()
        page.get_by_role("group", name="More active during").first.get_by_label("right").check()
        page.locator("#name").fill("toes")
        service.request("/api/next", {"protocol": "feet"})
        press(page, "Save and rename")
        expect(page.locator("#saved")).to_have_text("Saved.")
        file = service.runs / ".protocols/toes.toml"
        wanted = [("right over left", "right - left"), ("left foot", "left")]
        assert list(load_setup(file).protocol.contrasts.items()) == wanted
        assert file.read_text().startswith("# Bewegen") and not file.with_stem("feet").exists()
        assert service.request("/api/status")[1]["chosen"] == "toes"
        assert_accessible(page)

        press(page, "Remove this protocol")
        page.locator("#removed-list").get_by_text("toes").click()
        assert "toes" not in service.request("/api/status")[1]["protocols"]
        page.get_by_label("Version").select_option(index=1)
        expect(maps.first).to_have_attribute("placeholder", "left over right")
        press(page, "Bring this version back")
        expect(page.locator("#saved")).to_have_text("Saved.")
        said = boldstream("check", "Toes", "--data-dir", service.runs).stdout
        assert "left over right = left - right" in said


def test_a_broken_file_raises_one_alert_and_a_run_keeps_its_own_protocol(service):
    def alerts():
        return [a for a in service.request("/api/alerts")[1] if a["rule"] == "protocol"]

    block = {"name": "tap", "onsets": [10], "duration": 10, "every": 20, "count": 3}
    form = {"blocks": [block], "contrasts": [{"name": "first", "more": ["tap"]}]}
    named = {"name": "tap", "form": form | {"events": "../e.tsv"}}
    assert service.request("/api/protocols", named)[0] == 400
    assert service.request("/api/protocols", {"name": "tap", "form": form})[0] == 200
    assert service.request("/api/protocols", {"name": "TAP", "form": form})[0] == 409
    file = service.runs / ".protocols/tap.toml"
    good = file.read_text()
    file.write_text(f"{good}[oops")
    (alert,) = wait_for(alerts, every=0.3)
    assert re.search(r"last good version.*tap\.toml, line", alert["message"])

    assert service.request("/api/next", {"protocol": "tap"})[0] == 200
    volumes = scans.volumes()[:30]
    with service.client() as client, Sender(service.input) as sender:
        sender.send(volumes[0])
        until(client, "started")
        assert alerts() == [alert]
        file.write_text(good.replace("first", "second"))
        wait_for(lambda: not alerts(), every=0.2)
        for volume in volumes[1:]:
            sender.send(volume)
        sender.flush()
        service.request("/api/runs/current/end", {})
        assert {each.contrast for each in scans.only(until(client), Map)} == {"first"}

    service.request("/api/next", {"protocol": "tap"})
    file.unlink()
    assert "Choose again" in wait_for(alerts, every=0.3)[0]["message"]
    assert service.request("/api/next", {"protocol": "tap"})[0] == 400
