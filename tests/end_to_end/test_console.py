import re
import signal
import socket

import numpy as np
import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from boldstream.algorithms.simulation import Jerk
from boldstream.streaming import Sender
from tests import scans
from tests.end_to_end.browser import chromium, opened
from tests.end_to_end.harness import Service, boldstream

NAME = "<script>alert(1)</script>"
# Across a canvas from 0 to 1, where its warm pixels lie on average; and the letter at its left.
BLOB = """(id) => {
  const canvas = document.getElementById(id), { width, height } = canvas;
  const { data } = canvas.getContext("2d").getImageData(0, 0, width, height);
  const xs = [];
  for (let i = 0; i < data.length; i += 4) {
    if (data[i] - data[i + 2] > 100) xs.push((i / 4) % width);
  }
  return xs.length > 20 && [xs.reduce((a, b) => a + b) / xs.length / width, canvas.dataset.left];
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


def blob(page, canvas):
    return page.wait_for_function(BLOB, arg=canvas).json_value()


@pytest.mark.parametrize("storage", ["las", "air"])
def test_a_blob_on_the_left_is_drawn_on_the_side_marked_l(service, page, storage):
    volumes = scans.volumes(storage)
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
    page.check("#radiological")
    expect(page.locator("#mosaic")).to_have_attribute("data-right", "L")
    for canvas in ("axial", "coronal"):
        place, letter = blob(page, canvas)
        assert place > 0.55 and letter == "R"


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
    page.select_option("#contrast", "tap")
    page.locator("#regions tr", has_text="<b>right").click()
    expect(page.locator("#course-title")).to_contain_text("<b>right")
    expect(page.locator("#cursor")).to_have_text(re.compile(r"^(2[6-9]|3[0-4]),"))
    page.locator("#regions tr.confirmed").first.click()
    expect(page.locator("#course-title")).to_contain_text("voxels")
    expect(page.locator("#cursor")).to_have_text(re.compile(r"^-[1-4]\d,"))
    assert not page.locator("main script, main b, header script").count()

    send(service, scans.volumes("next")[:3])
    expect(page.locator("#verdict")).to_have_text("No task")
    page.select_option("#runs", "%3Cscript%3Ealert%281%29%3C%2Fscript%3E")
    expect(state).to_have_text("Earlier run")
    expect(page.locator("#verdict")).to_contain_text("voxels confirmed")
    assert page.evaluate("document.documentElement.scrollHeight") == 720


def test_a_viewer_that_reads_nothing_holds_up_nobody(service, page):
    host, port = service.url.removeprefix("http://").split(":")
    with socket.socket() as stuck:
        stuck.setsockopt(socket.SOL_SOCKET, socket.SO_RCVBUF, 1)
        stuck.connect((host, int(port)))
        stuck.sendall(
            b"GET /ws HTTP/1.1\r\nHost: localhost\r\nUpgrade: websocket\r\nConnection: Upgrade\r\n"
            b"Sec-WebSocket-Version: 13\r\nSec-WebSocket-Key: AAAAAAAAAAAAAAAAAAAAAA==\r\n\r\n"
        )
        assert stuck.recv(12).endswith(b"101")
        send(service, scans.volumes("beside"), scans.EVENTS, end=True)
        expect(page.locator("#position")).to_contain_text("80 of 80")


def test_a_link_with_the_token_opens_the_console(browser, tmp_path):
    boldstream("keys", tmp_path / "keys")
    token = (tmp_path / "keys" / "token").read_text().strip()
    with (
        Service(tmp_path, "--keys", tmp_path / "keys") as service,
        opened(browser, f"{service.url}/?token={token}") as page,
    ):
        expect(page.locator("#state")).to_have_text("Ready")
        assert token not in page.url
