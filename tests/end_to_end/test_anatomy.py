"""Regions that a registration brings into a run."""

import json
import shutil

import numpy as np
import pytest
from playwright.sync_api import expect

from boldstream.algorithms.core.resampling import Image, moved
from boldstream.algorithms.quality.reliability import dice
from boldstream.service.inputs.recording import open_recording
from boldstream.streaming import Alert, Connectivity, Map, Quality, Sender, Structural
from boldstream.streaming.files.images import read_image
from tests import heads, scans
from tests.end_to_end.browser import chromium, opened
from tests.end_to_end.harness import Service, boldstream, until, wait_for

PROTOCOL = """
design.events = "events.tsv"
detection.search = "hand"
anatomy = {template = "mni152", wait_s = 20}
regions.hand = {centre_mm = [-38, -22, 50], radius_mm = 16, drawn_on = "template"}
regions.drawn = {mask = "drawn.nii", drawn_on = "T1"}
triggers.felt = {when = "regions.hand.confirmed > 10", action = "felt", once = true}
"""


@pytest.fixture
def folder(tmp_path):
    scans.save(tmp_path, heads.volumes())
    t1 = heads.t1()
    heads.save(t1, tmp_path / "t1.nii")
    spot = np.linalg.norm(heads.template().points() - heads.SPOT, axis=-1) < 11
    heads.save(Image(spot, t1.affine), tmp_path / "drawn.nii")
    (tmp_path / "hand.toml").write_text(PROTOCOL)
    return tmp_path


@pytest.mark.long
def test_live_equals_analyze_and_outlives_a_kill(folder):
    # Both ways start from the files, whose affines are rounded to single precision.
    volumes = list(open_recording(folder / "bold.nii").volumes("run"))
    flags, t1 = ("--protocol", folder / "hand.toml"), Image(*read_image(folder / "t1.nii"))
    boldstream(
        "analyze", folder / "bold.nii", "--t1", folder / "t1.nii", "--out", folder / "out", *flags
    )
    regions = json.loads((folder / "out/run.json").read_text())["contrasts"]["task"]["regions"]
    assert np.linalg.norm(np.subtract(regions[0]["template_mm"], heads.SPOT)) < 14
    drawn = Image(*read_image(folder / "out/region-drawn_mask.nii.gz")).places().mean(axis=0)
    assert np.linalg.norm(drawn - moved(heads.TO_EPI, np.array(heads.SPOT))) < 2
    assert "Peak in the template" in (folder / "out/report.html").read_text()

    with (
        Service(folder, *flags, config="silence_s = 600") as service,
        Sender(service.input) as sender,
    ):
        sender.send(Structural("t1", t1.data, t1.affine))
        with (
            service.client() as client,
            chromium() as browser,
            opened(browser, service.url) as page,
        ):
            for volume in volumes[:5]:
                sender.send(volume)
            wait_for(lambda: service.request("/api/runs/current/t1")[0] == 200, 200)
            page.click("#display summary")
            page.select_option("#underlay", "t1")
            page.click("[data-tab=surface]")
            expect(page.locator("#tab-note")).to_contain_text("Shape from the T1")
            for volume in volumes[5:60]:
                sender.send(volume)
            results = []
            while (
                not scans.only(results, Connectivity) or scans.only(results, Quality)[-1].index < 59
            ):
                results.append(client.receive(60))
                assert results[-1]
        assert scans.only(results, Connectivity)[0].regions == ["hand", "drawn"]
        assert "felt" in [alert.action for alert in scans.only(results, Alert)]
        service.stop(kill=True)
        service.start()
        with service.client() as client:
            for volume in volumes[60:]:
                sender.send(volume)
            sender.end_run("run")
            until(client)
    for name in ("contrast-task_desc-confirmed_mask.nii.gz", "region-hand_mask.nii.gz"):
        live, offline = (
            scans.image(each / name) for each in (service.runs / "run", folder / "out")
        )
        assert live.any() and (live == offline).all()
    assert "anatomy" not in (service.runs / "run" / "alerts.jsonl").read_text()


@pytest.mark.long
def test_a_t1_that_does_not_fit_is_reported_and_the_whole_brain_searched(folder):
    noise = np.random.default_rng(0).random((60, 60, 60), np.float32)
    heads.save(Image(noise, np.diag([4.0, 4, 4, 1]) - 120 * np.eye(4, k=3)), folder / "t1.nii")
    flags = "--protocol", folder / "hand.toml"
    done = boldstream(
        "analyze",
        folder / "bold.nii",
        "--t1",
        folder / "t1.nii",
        "--out",
        folder / "o",
        *flags,
        status=2,
    )
    assert "does not match" in done.stderr
    with Service(folder, *flags, config="silence_s = 600") as service, service.client() as client:
        with Sender(service.input) as sender:
            sender.send(Structural("t1", *read_image(folder / "t1.nii")))
            for volume in heads.volumes():
                sender.send(volume)
                if volume.index == 5:
                    wait_for(lambda: service.request("/api/status")[1]["alerts"])
            sender.end_run("run")
        results = until(client)
    said = " ".join(alert.message for alert in scans.only(results, Alert))
    assert "T1 is not used" in said and "whole brain is searched" in said
    assert scans.only(results, Map)[-1].confirmed > 20


def test_a_mask_is_carried_from_an_earlier_run(tmp_path):
    volumes = scans.volumes()[:30]
    bold, _ = scans.save(tmp_path, volumes)
    shift = np.eye(4) + 10 * np.eye(4, k=3)
    earlier = Image(volumes[0].as_float32(), shift @ volumes[0].affine)
    heads.save(earlier, tmp_path / "earlier.nii")
    there = np.linalg.norm(earlier.points() - np.add(scans.LEFT, (10, 0, 0)), axis=-1) < 13
    heads.save(Image(there, earlier.affine), tmp_path / "mask.nii")
    (tmp_path / "p.toml").write_text('regions.a = {mask = "mask.nii", drawn_on = "earlier.nii"}')
    boldstream("analyze", bold, "--protocol", tmp_path / "p.toml", "--out", tmp_path / "out")
    assert dice(scans.image(tmp_path / "out/region-a_mask.nii.gz") > 0, there) > 0.95


@pytest.fixture(scope="module")
def atlas(data, tmp_path_factory):
    brains, atlas = data / "anatomy", tmp_path_factory.mktemp("atlas") / "atlas"
    boldstream("atlas", "build", brains / "sub-02", brains / "sub-03", "--out", atlas)
    return atlas


def test_an_atlas_labels_a_new_brain(data, atlas, tmp_path):
    brains, flags = data / "anatomy", ("--atlas", atlas, "--out", tmp_path / "l.nii")
    boldstream("atlas", "label", brains / "sub-01/brain.nii.gz", *flags)
    found, truth = scans.image(tmp_path / "l.nii"), scans.image(brains / "sub-01/labels.nii.gz")
    for number, least in {10: 0.8, 49: 0.8, 12: 0.78, 51: 0.78, 17: 0.65, 54: 0.55}.items():
        assert dice(found == number, truth == number) > least, number


def test_a_protocol_names_a_region_of_the_atlas(data, atlas, tmp_path):
    shutil.copy(atlas, tmp_path)
    protocol, visual = tmp_path / "p.toml", data / "task-visual"
    protocol.write_text('anatomy.atlas = "atlas"\nregions.t.atlas = "Left-Thalamus"')
    flags = "--t1", visual / "T1w.nii.gz", "--protocol", protocol, "--out", tmp_path / "out"
    boldstream("analyze", visual / "bold.nii.gz", *flags)
    brain, thalamus = (
        Image(*read_image(tmp_path / "out" / f"{n}_mask.nii.gz")).places()
        for n in ("desc-brain", "region-t")
    )
    assert 150 < len(thalamus) < 400 and -20 < (thalamus.mean(axis=0) - brain.mean(axis=0))[0] < -6
    protocol.write_text('anatomy.atlas = "atlas"\nregions.t.atlas = "left amigdala"')
    assert "did you mean 'left amygdala'" in boldstream("check", protocol, status=2).stderr
    assert (
        "not an atlas"
        in boldstream("atlas", "label", "x", "--atlas", protocol, "--out", "l.nii", status=2).stderr
    )
