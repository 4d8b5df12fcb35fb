import base64
import re
import signal
import socket
from contextlib import contextmanager

import nibabel as nib
import numpy as np
import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from boldstream.algorithms.simulation import Jerk, Sphere
from boldstream.streaming import Sender
from tests import scans
from tests.end_to_end.browser import assert_accessible, chromium, opened
from tests.end_to_end.harness import Service, boldstream, wait_for

NAME = "<script>alert(1)</script>"
HANDS = (
    Sphere(scans.LEFT, 13.0, 4.0, ("tap",)),
    Sphere((30.0, 0.0, 0.0), 13.0, 4.0, ("look",)),
    Sphere((0.0, 45.0, 0.0), 13.0, -4.0, ("tap",)),
)
SHORT = 48  # volumes that are enough to confirm a blob
JERK, SPIKE, SPIKED_SLICE = 30, 50, 3
# The pixels of one hue on a canvas: how many, and where they lie from 0 to 1, across and down.
PIXELS = """([id, hue]) => {
  const canvas = document.getElementById(id), { width, height } = canvas;
  if (!width) return { count: 0 };
  const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
  const is = {
    warm: (r, g, b) => r - b > 100 && r > g + 15,
    teal: (r, g, b) => g - r > 90 && b - r > 80 && b < g + 20,
    blue: (r, g, b) => b - g > 60 && b - r > 60,
    lime: (r, g, b) => g - b > 70 && g > r + 10,
    white: (r, g, b) => Math.min(r, g, b) > 240,
  }[hue];
  let [count, x, y] = [0, 0, 0];
  for (let i = 0; i < data.length; i += 4) {
    if (!is(data[i], data[i + 1], data[i + 2])) continue;
    [count, x, y] = [count + 1, x + ((i / 4) % width) / width, y + i / 4 / width / height];
  }
  return { count, x: x / count, y: y / count };
}"""


@pytest.fixture(scope="module")
def browser():
    with chromium() as running:
        yield running


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    folder = tmp_path_factory.mktemp("console")
    (folder / "protocols").mkdir()
    scans.save(folder, scans.volumes()[:2])
    (folder / "protocols" / "motor.toml").write_text(
        'design.events = "../events.tsv"\ncontrasts = {both = "task", tap = "tap"}\n'
        'regions."<b>right" = {centre_mm = [30, 0, 0], radius_mm = 10}'
    )
    (folder / "protocols" / "late.toml").write_text(
        'design.blocks.a = {onsets = [26, 58], duration = 16}\ncontrasts.both = "task"'
    )
    with Service(folder, config='protocols = "protocols"\nsilence_s = 600') as running:
        yield running


@pytest.fixture
def page(browser, service):
    with opened(browser, service.url) as page:
        yield page


def send(service, volumes, events=None, end=False):
    with Sender(service.input) as sender:
        if events:
            sender.start_run(volumes[0].run, events, volumes=80)
        for volume in volumes:
            sender.send(volume)
        if end:
            sender.end_run(volumes[0].run)


def pixels(page, hue, canvas="axial", until=lambda found: found["count"] > 20):
    return wait_for(lambda: until(found := page.evaluate(PIXELS, [canvas, hue])) and found, 30, 0.1)


def none(found):
    return not found["count"]


def blob(page, canvas):
    return pixels(page, "warm", canvas)["x"], page.locator(f"#{canvas}").get_attribute("data-left")


def pinch(page, selector, *reaches):
    box, browser = page.locator(selector).bounding_box(), page.context.new_cdp_session(page)
    x, y = box["x"] + box["width"] / 2, box["y"] + box["height"] / 2
    for kind, reach in zip(("touchStart", "touchMove"), reaches, strict=True):
        fingers = [{"x": x - reach, "y": y}, {"x": x + reach, "y": y}]
        browser.send("Input.dispatchTouchEvent", {"type": kind, "touchPoints": fingers})
    browser.send("Input.dispatchTouchEvent", {"type": "touchEnd", "touchPoints": []})


def faulty(name):
    """A blob for each condition, a decrease, a jerk and a spike. The slices run downwards."""
    volumes = scans.volumes(name, spheres=HANDS, jerks=(Jerk(JERK, (0.0, 2.5, 0.0)),))
    flip = np.diag([1, 1, -1, 1])
    flip[2, 3] = volumes[0].shape[2] - 1
    volumes = [replace(v, data=v.data[:, :, ::-1].copy(), affine=v.affine @ flip) for v in volumes]
    spiked = volumes[SPIKE].data
    spiked[::2, :, SPIKED_SLICE] += spiked.max() // 3
    return volumes


@pytest.fixture(scope="module")
def hands(service):
    """The id of a saved run with two contrasts."""
    with Sender(service.input) as sender:
        sender.start_run("hands", scans.EVENTS, contrasts={NAME: "tap", "look": "look"})
    send(service, faulty("hands"), end=True)
    wait_for(lambda: service.request("/api/runs/hands/report")[0] == 200, every=0.2)
    return "hands"


@pytest.fixture
def saved(browser, service, hands):
    with opened(browser, f"{service.url}/#{hands}") as page:
        expect(page.locator("tr.confirmed").first).to_be_visible()
        yield page


@contextmanager
def stuck_viewer(service):
    """A viewer that reads nothing, and must hold up nobody."""
    host, port = service.url.removeprefix("http://").split(":")
    with socket.socket() as stuck:
        stuck.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        stuck.connect((host, int(port)))
        stuck.sendall(
            b"GET /ws HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
            b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        )
        assert stuck.recv(12).endswith(b"101")
        yield


@pytest.mark.parametrize("storage", ["las", pytest.param("air", marks=pytest.mark.long)])
def test_a_blob_on_the_left_is_drawn_on_the_side_marked_l(service, page, storage):
    volumes = scans.volumes(storage)[:SHORT]
    if storage == "air":
        change = np.array(
            [[0, 0, -1, volumes[0].shape[0] - 1], [1, 0, 0, 0], [0, 1, 0, 0], [0, 0, 0, 1]]
        )
        volumes = [
            replace(v, data=v.data[::-1].transpose(1, 2, 0), affine=v.affine @ change, slice_axis=1)
            for v in volumes
        ]
    send(service, volumes, scans.EVENTS, end=True)
    expect(page.locator("#name")).to_have_text(storage)
    expect(page.locator("#report")).to_be_visible()
    for canvas in ("axial", "coronal"):
        place, letter = blob(page, canvas)
        assert place < 0.45 and letter == "L"
    expect(page.locator("#sagittal")).to_have_attribute("data-side", "left")
    page.click("#display summary")
    page.check("#radiological")
    expect(page.locator("#axial")).to_have_attribute("data-right", "L")
    for canvas in ("axial", "coronal"):
        place, letter = blob(page, canvas)
        assert place > 0.55 and letter == "R"
    page.click("[data-tab=mosaic]")
    expect(page.locator("#mosaic")).to_have_attribute("data-right", "L")


@pytest.mark.long
def test_a_run_unfolds_across_a_reload_a_silence_and_a_restart(service, page):
    volumes = scans.volumes(NAME, jerks=(Jerk(8, (0.0, 1.2, 0.0)),))
    state = page.locator("#state")
    with page.expect_response("**/api/next"):
        page.select_option("#protocol", "motor")
    send(service, volumes[:20])
    page.reload()
    expect(page.locator("#name")).to_have_text(NAME)
    expect(page.locator("#position")).to_contain_text("20 of 77 volumes")
    expect(page.locator("#message")).to_contain_text("The head moved")
    page.click("#acknowledge")
    expect(page.locator("#action")).to_have_text("No open alerts")
    expect(state).to_have_text("No volumes")
    expect(page.locator("#veil")).to_contain_text("Not live")

    service.process.send_signal(signal.SIGSTOP)  # the link stays open, but says nothing
    expect(state).to_have_text("No connection")
    service.stop(kill=True)
    service.start()
    expect(page.locator("#alerts li.seen")).to_have_count(1)
    send(service, volumes[20:])
    expect(page.locator("#position")).to_contain_text("80 of")
    expect(page.locator("#action")).to_have_text("Can stop")
    page.locator("#contrasts").get_by_text("both").click()
    page.locator("#regions tr", has_text="<b>right").click()
    expect(page.locator("#course-title")).to_contain_text("<b>right")
    expect(page.locator("#cursor")).to_have_text(re.compile(r"^(2[6-9]|3[0-4]),"))
    page.locator("#regions tr.confirmed").first.click()
    expect(page.locator("#course-title")).to_contain_text("voxels")
    expect(page.locator("#cursor")).to_have_text(re.compile(r"^-[1-4]\d,"))
    assert not page.locator("main script, main b, header script").count()

    send(service, scans.volumes("next")[:3])
    expect(page.locator("#verdict")).to_have_text("No task")
    page.click("#more-menu summary")
    page.select_option("#runs", "%3Cscript%3Ealert%281%29%3C%2Fscript%3E")
    expect(state).to_have_text("Earlier run")
    expect(page.locator("#verdict")).to_contain_text("voxels confirmed")
    assert page.evaluate("document.documentElement.scrollHeight") == 720


def test_each_contrast_has_its_colour_and_each_region_one_row(saved):
    page = saved
    assert pixels(page, "warm")["x"] < 0.45 < 0.55 < pixels(page, "teal")["x"]
    rows = page.locator("#regions tr:has(td)")
    expect(rows).to_have_text([re.compile("^Left"), re.compile("^Right")])
    expect(page.locator("#regions th strong")).to_have_text([NAME, "look"])
    assert not page.locator(".pane:visible").count()

    page.locator("#contrasts").get_by_text("look").click()
    pixels(page, "teal", until=none)
    with page.expect_response("**/map?*") as asked:
        page.select_option("#layer", "provisional")
    confirmed, provisional = (
        [region for region in asked.value.json()["regions"] if region["tier"] == tier]
        for tier in ("confirmed", "provisional")
    )
    twins = [r for r in provisional if np.linalg.norm(np.subtract(r["peak_mm"], scans.LEFT)) < 15]
    assert len(confirmed) == len(twins) == 1
    expect(page.locator("#legend")).to_contain_text("provisional")
    expect(page.locator("tr.confirmed")).to_have_count(1)
    expect(page.locator("tr.provisional")).to_have_count(min(len(provisional) - 1, 5))

    rows.first.click()
    expect(page.locator("#average")).to_have_attribute("aria-label", re.compile(r"tap \(3\), look"))


def test_exploring_is_marked_and_changes_nothing_that_is_confirmed(saved):
    page = saved
    page.locator("#contrasts").get_by_text("look").click()
    expect(page.locator("tr.confirmed")).to_have_count(1)
    verdict = page.locator("#verdict").inner_text()
    pixels(page, "blue", until=none)
    page.select_option("#layer", "decreases")
    assert pixels(page, "blue")["y"] < pixels(page, "warm")["y"] - 0.1  # it lies further forward
    expect(page.locator("#exploring")).to_contain_text("not confirmed")

    page.select_option("#layer", "unthresholded")
    pixels(page, "lime")
    pixels(page, "warm", until=none)
    assert pixels(page, "white", until=lambda found: found["count"] > 150)["x"] < 0.5
    expect(page.locator("#exploring")).to_contain_text("not confirmed")
    expect(page.locator("#verdict")).to_have_text(verdict)
    page.select_option("#layer", "")
    expect(page.locator("#exploring")).to_be_hidden()


def test_the_keyboard_moves_zooms_and_enlarges_and_a_click_still_finds_its_voxel(saved):
    page, cursor = saved, saved.locator("#cursor")

    def place():
        return [int(mm) for mm in re.findall(r"-?\d+", cursor.inner_text())[:3]]

    start, small = place(), pixels(page, "warm")["count"]
    for key, moved in (("ArrowRight", (5, 0, 0)), ("PageUp", (5, 0, 5)), ("PageDown", (5, 0, 0))):
        page.press("#axial", key)
        wait_for(lambda moved=moved: np.allclose(np.subtract(place(), start), moved, atol=2))
    for key in "++++":
        page.press("#axial", key)
    page.evaluate("new Promise(requestAnimationFrame)")  # the last step has been drawn
    centred = pixels(page, "warm", until=lambda found: found["count"] > 4 * small)
    expect(page.locator("#coronal")).to_have_attribute("data-side", "left")
    page.press("#axial", "Shift+ArrowRight")
    pixels(page, "warm", until=lambda found: found["x"] < centred["x"] - 0.05)
    page.press("#axial", "Enter")
    expect(page.locator("#coronal")).to_be_hidden()

    box, right = page.locator("#axial").bounding_box(), pixels(page, "teal")
    page.click("#axial", position={"x": right["x"] * box["width"], "y": right["y"] * box["height"]})
    wait_for(lambda: 20 < place()[0] < 40)
    assert pixels(page, "teal") == right  # the image held still

    page.click("#display summary")
    page.fill("#opacity", "0.2")
    pixels(page, "teal", until=none)
    page.click("#reset")
    pixels(page, "teal")


def test_an_alerts_volume_is_shown_as_it_was_acquired(service, page):
    volumes = faulty("faults")
    with stuck_viewer(service):
        send(service, volumes[: SPIKE + 3], scans.EVENTS)
        expect(page.locator("#position")).to_contain_text(f"{SPIKE + 3} of")
    page.click("[data-pane=history]")
    page.locator("#alerts li", has_text="pike").get_by_text("Show volume").click()
    note = page.locator("#review-note")
    expect(note).to_have_text(re.compile(f"Volume {SPIKE + 1} .* as acquired · spike in 1 slice"))
    expect(page.locator("#review")).to_contain_text("Not live")
    pixels(page, "warm", until=none)
    page.check("#change")
    pixels(page, "white", until=lambda found: found["count"] > 20_000)  # the spike's own slice

    def check(index):
        reply = service.request(f"/api/runs/faults/volume?index={index}")[1]
        grey = np.frombuffer(base64.b64decode(reply["grey"]), np.uint8)
        sent = nib.as_closest_canonical(nib.Nifti1Image(volumes[index].data, volumes[0].affine))
        sent = np.asarray(sent.dataobj).ravel("F")[grey < 255]
        assert reply["acquired"] and np.corrcoef(grey[grey < 255], sent)[0, 1] > 0.9999

    check(JERK)
    assert service.request(f"/api/runs/faults/volume?index={SPIKE + 3}")[0] == 404
    assert service.request("/api/runs/faults/volume?index=-1")[0] == 400
    page.click("#play")
    expect(note).to_contain_text(f"Volume {SPIKE + 3}")
    expect(page.locator("#play")).to_have_text("Play volumes")
    page.click("#back")
    expect(page.locator("#review")).to_be_hidden()

    send(service, volumes[SPIKE + 3 : SPIKE + 5], end=True)
    expect(page.locator("#report")).to_be_visible()
    check(SPIKE + 4)
    (service.runs / "faults" / "journal.bsj").unlink()
    page.press("#fd", "End")
    expect(note).to_contain_text("motion-corrected")


def test_a_run_is_extended_as_advised_and_ended_after_a_question(service, page):
    page.add_init_script("""window.notes = 0;
      const { start } = OscillatorNode.prototype;
      OscillatorNode.prototype.start = function (at) { window.notes++; start.call(this, at); };""")
    page.reload()
    page.click("#more-menu summary")
    page.check("#sound")
    page.keyboard.press("Escape")
    expect(page.locator("#muted")).to_be_hidden()
    before = page.evaluate("notes")
    with Sender(service.input) as sender:
        sender.start_run("weak", scans.EVENTS[:2], volumes=40)
    send(service, scans.volumes("weak", spheres=())[:36])
    expect(page.locator("#action")).to_have_text("Extend run")
    assert page.evaluate("notes") > before
    more = service.request("/api/alerts")[1][-1]["details"]["extend_volumes"]
    page.click("#respond")
    page.get_by_role("button", name="Extend the run").dblclick()
    expect(page.locator("#position")).to_contain_text(f"36 of {40 + more} volumes")
    expect(page.locator("#action")).to_have_text("No open alerts")

    page.click("#end")
    page.keyboard.press("Enter")  # cancels
    expect(page.locator("#end-dialog")).to_be_hidden()
    assert service.request("/api/status")[1]["running"]
    page.click("#end")
    send(service, scans.volumes("unplanned")[:8])
    expect(page.locator("#end-dialog")).to_be_hidden()  # it was about the run before
    page.click("#end")
    page.get_by_role("button", name="End the run").click()
    expect(page.locator("#state")).to_have_text("Ended")
    assert service.request("/api/runs/unplanned")[1]["run"]["ended_by"] == "run.end"


@pytest.mark.long
def test_a_run_gets_a_design_and_then_another_and_no_old_map_stays(service, page):
    def give(button, protocol):
        page.click(button)
        page.select_option("#design", protocol)
        page.get_by_role("button", name="Use this design").click()

    volumes = scans.volumes("undesigned")
    send(service, volumes[:SHORT])
    expect(page.locator("#position")).to_contain_text(str(SHORT))
    page.route("**/design", lambda route: route.fulfill(status=400, json={"error": NAME}), times=1)
    give("#give-design", "motor")
    expect(page.locator("#design-dialog .error")).to_contain_text(NAME)
    page.get_by_role("button", name="Use this design").click()
    expect(page.locator("tr.confirmed").first).to_contain_text("Left")
    page.locator("#contrasts").get_by_text("tap").click()  # or the two overlap in white
    assert pixels(page, "warm")["x"] < 0.45

    # This one keeps a contrast's name, and no new volume comes to renew the map.
    give("#wrong-design", "late")
    expect(page.locator("#about")).to_contain_text("late")
    expect(page.locator("#wrong-design")).to_be_visible()
    expect(page.locator("#contrasts button")).to_have_text(["both"])
    expect(page.locator("tr.confirmed")).to_have_count(0)
    pixels(page, "warm", until=none)
    service.request("/api/runs/current/end", {})


def test_the_editor_goes_back_to_the_console_that_opened_it(service, page):
    page.click("#more-menu summary")
    with page.expect_popup() as popup:
        page.get_by_role("link", name="Edit protocols").click()
    editor = popup.value
    editor.get_by_role("button", name="late", exact=True).click()
    with editor.expect_event("close"):
        editor.locator("#use").dispatch_event("click")
    expect(page.locator("#protocol")).to_have_value("late")
    service.request("/api/next", {"protocol": None})


@pytest.mark.long
def test_a_repeat_shows_the_visit_so_far_and_a_region_is_kept_for_it(service, page):
    def run(name, seed, count):
        page.select_option("#protocol", "motor")
        wait_for(lambda: service.request("/api/status")[1]["chosen"])
        send(service, scans.volumes(name, seed=seed)[:count])
        expect(page.locator("#name")).to_have_text(name)

    service.request("/api/runs/current/end", {})
    wait_for(lambda: service.request("/api/visits", {})[0] == 200)
    run("first", 11, 80)
    expect(page.locator("#position")).to_contain_text("80 of")
    expect(page.locator("#scope")).to_be_hidden()
    page.locator("tr.confirmed").first.click()
    page.click("#keep")
    page.fill("#keep-name", "<i>hand")
    page.keyboard.press("Enter")
    expect(page.locator("#kept-list")).to_contain_text("<i>hand")
    page.keyboard.press("Escape")
    page.click("#keep")
    page.fill("#keep-name", "ball")
    page.check("#keep-sphere")
    page.get_by_role("button", name="Keep the region").click()
    page.get_by_role("button", name="Remove ball").click()
    expect(page.locator("#kept-list li")).to_have_count(1)
    page.keyboard.press("Escape")
    service.request("/api/runs/current/end", {})
    expect(page.locator("#report")).to_be_visible()

    run("second", 12, 8)
    for volume in scans.volumes("second", seed=12)[8:]:
        if service.request("/api/runs/second")[1]["run"]["pooled"]:
            break
        send(service, [volume])
        page.wait_for_timeout(200)  # the earlier run is fitted again in the background
    expect(page.locator("#findings-title")).to_contain_text("The visit so far: 2 runs")
    expect(page.locator("#legend")).to_contain_text("overlap")  # both contrasts, from the first run
    expect(page.locator("tr.named", has_text="<i>hand")).to_be_visible()
    with page.expect_request(lambda asked: "/map?" in asked.url and "pooled" not in asked.url):
        page.get_by_role("button", name="This run", exact=True).click()
    expect(page.locator("#findings-title")).to_have_text("Activation · This run")
    assert service.request("/api/regions/remove", {"name": "<i>hand"})[0] == 200
    service.request("/api/runs/current/end", {})


@pytest.mark.long
@pytest.mark.parametrize("size", [(1280, 720), (768, 1024)])
def test_the_console_is_accessible_and_fits_the_screen(browser, service, hands, size):
    touch = size[0] < 1000
    with opened(browser, f"{service.url}/#{hands}", size, has_touch=touch) as page:
        press = page.tap if touch else page.click
        expect(page.locator("tr.confirmed")).to_have_count(2)
        if touch:
            pinch(page, "#axial", 20, 40)
            expect(page.locator("#zoom")).to_have_value("2")
        press("[data-pane=quality]")
        expect(page.locator("#figures > div")).to_have_count(9)
        for figure in page.locator("#figures > div").all():
            figure.tap() if touch else figure.focus()
            expect(page.locator("#tip")).to_have_text(figure.get_attribute("data-tip"))
        steps = [["#display summary"], ["[data-pane=history]", "#play", "#more-menu summary"]]
        for selectors in [*steps, ["[data-pane=response]", "#keep"]]:
            for selector in selectors:
                press(selector)
            assert_accessible(page)
            page.keyboard.press("Escape")
            scrolled = (
                "[document.documentElement.scrollWidth, document.documentElement.scrollHeight]"
            )
            assert page.evaluate(scrolled) == list(size)


@pytest.mark.long
def test_a_link_with_the_token_opens_the_console(browser, tmp_path):
    boldstream("keys", tmp_path / "keys")
    token = (tmp_path / "keys" / "token").read_text().strip()
    with (
        Service(tmp_path, "--keys", tmp_path / "keys") as service,
        opened(browser, f"{service.url}/?token={token}") as page,
    ):
        expect(page.locator("#state")).to_have_text("Ready")
        assert token not in page.url
