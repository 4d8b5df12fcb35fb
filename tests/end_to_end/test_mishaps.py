"""A late subject and one who stops, as the operator and the command line meet them."""

import json
import re

import numpy as np
import pydicom
import pytest
from msgspec.structs import replace
from playwright.sync_api import expect

from boldstream.streaming import Sender
from tests import scans
from tests.end_to_end.browser import assert_accessible, chromium, opened
from tests.end_to_end.harness import Service, boldstream, wait_for
from tests.mishaps import COUNT, DESIGN, late, scanned, stopping


@pytest.fixture(scope="module")
def service(tmp_path_factory):
    with Service(tmp_path_factory.mktemp("mishaps"), config="silence_s = 600") as running:
        yield running


@pytest.fixture
def page(service):
    with chromium() as browser, opened(browser, service.url) as page:
        yield page


def send(service, volumes, events=None, planned=COUNT, end=False):
    with Sender(service.input) as sender:
        if events:
            sender.start_run(volumes[0].run, events, volumes=planned)
        for volume in volumes:
            sender.send(volume)
        if end:
            sender.end_run(volumes[0].run)


def test_one_click_mends_a_late_start_and_another_a_finished_run(service, page):
    volumes = late(8, "late")
    send(service, volumes[:80], DESIGN)
    expect(page.locator("#message")).to_contain_text("about 8 s later than the design")
    expect(page.locator("#basis")).to_contain_text("Nothing is ruled out while")
    assert_accessible(page)
    page.locator("#respond", has_text=re.compile("Shift the design .* s later")).click()
    expect(page.locator("#timing")).to_contain_text("The response is on time")
    expect(page.locator("#action")).not_to_have_text("Warning")
    send(service, volumes[80:], end=True)
    expect(page.locator("#run-verdict")).to_have_text("Good.")
    expect(page.locator("#strip li")).to_have_count(8)

    service.request("/api/visits", {})
    send(service, stopping("asleep"), DESIGN, end=True)
    expect(page.locator("#run-verdict")).to_contain_text("Doubtful. The response has stopped")
    expect(page.locator("#strip .missed")).to_have_count(3)
    page.locator("#remedies button", has_text="Leave out 152 to 230 s").click()
    expect(page.locator("#run-verdict")).to_have_text("Good.")
    expect(page.locator("#strip .ignored")).to_have_count(1)

    page.locator("#wrong-timing").click()
    page.locator("#ignore").fill("soon")
    page.locator("#correction-dialog .primary").click()
    expect(page.locator("#correction-dialog .error")).to_contain_text("such as 120-180")
    page.locator("#ignore").fill("")
    page.locator("#correction-dialog .primary").click()
    expect(page.locator("#run-verdict")).to_contain_text("Doubtful.")
    assert service.request("/api/runs/late/correction", {"shift_s": 1})[0] == 409
    assert service.request("/api/runs/asleep/correction", {"ignore": [[500, 600]]})[0] == 400


def test_the_route_extends_the_task_although_no_length_was_given(service):
    volumes = [replace(each, volumes=None) for each in scanned(DESIGN, "longer")[:20]]
    send(service, volumes, DESIGN[:6], planned=None)
    wait_for(lambda: service.request("/api/runs/longer")[1].get("run", {}).get("index") == 19)
    assert service.request("/api/runs/longer/extend", {"seconds": 30}) == (200, {"volumes": 98})
    events = service.request("/api/runs/longer")[1]["events"]
    assert [event["onset"] for event in events] == [event.onset for event in DESIGN[:7]]
    service.request("/api/runs/longer/end", {})


def test_analyze_names_its_remedy_and_the_export_carries_the_verdict(tmp_path):
    bold, events = scans.save(tmp_path, late(-7), DESIGN)
    analyze = ("analyze", bold, "--events", events, "--out", out := tmp_path / "out")
    said = boldstream(*analyze).stdout
    assert "Verdict: doubtful" in said
    assert not scans.image(out / "contrast-task_desc-ruledout_mask.nii.gz").any()
    boldstream("export", out, "--dicom", "--core", "--out", tmp_path / "dicom")
    first = pydicom.dcmread(next((tmp_path / "dicom/overlay").iterdir()))
    assert first.SeriesDescription.endswith("task core, DOUBTFUL")

    flags = re.search(r"analyze again with (--shift-events -[67]\S*)", said)[1].split()
    assert "Verdict: good" in boldstream(*analyze, *flags, "--ignore", "40-60").stdout
    summary = json.loads((out / "run.json").read_text())
    assert summary["verdict"] == {"level": "good", "reasons": []} and summary["fitted"] <= 110
    core, whole = (
        scans.image(out / f"contrast-task_desc-{name}_mask.nii.gz")
        for name in ("core", "confirmed")
    )
    assert 20 < core.sum() < whole.sum() and np.all(whole >= core)
    assert "from 40 to 60 s were left out" in (out / "report.html").read_text("utf-8")
