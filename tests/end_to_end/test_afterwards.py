"""Second opinions, the report, and comparing repeats."""

import json

import nibabel as nib
import numpy as np
import pytest
from msgspec.structs import replace
from nilearn.glm import compute_fixed_effects
from playwright.sync_api import expect

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.detectors import DETECTORS
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.rigid import rigid_matrix
from boldstream.algorithms.simulation import Jerk, Sphere
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.compare.points import read_points
from boldstream.service.results.offline import analyze
from boldstream.streaming import Event, Opinion, Sender
from boldstream.streaming.files.images import read_image
from tests import heads, scans
from tests.end_to_end.browser import chromium, opened
from tests.end_to_end.harness import Service, boldstream, until

RIGHT = (30.0, 0.0, 0.0)
BOTH = (Sphere(scans.LEFT, 13.0, 4.0), Sphere(RIGHT, 11.0, 4.0))
SETUP = Setup(events=list(scans.EVENTS))


def analysed(folder, volumes, setup=SETUP):
    analyze(volumes, setup, folder, lambda _: None)
    return folder


def test_each_detector_finds_the_visual_cortex(data, tmp_path):
    scan, flags = data / "task-visual", [f"--detector={name}" for name in DETECTORS]
    flags += ["--events", scan / "events.tsv", "--out", tmp_path, "--noise", "spm99"]
    boldstream("analyze", scan / "bold.nii.gz", *flags)
    brain = Image(*read_image(tmp_path / "desc-brain_mask.nii.gz")).places()
    for name in DETECTORS:
        found = Image(*read_image(tmp_path / f"contrast-task_desc-{name}_mask.nii.gz")).places()
        assert 500 < len(found) < len(brain) / 8, name
        assert np.mean(found[:, 1] < np.quantile(brain[:, 1], 0.3)) > 0.75, name
    maps = [
        scans.image(tmp_path / f"contrast-task{d}_stat-z_statmap.nii.gz")
        for d in ("", "_desc-spm99")
    ]
    assert np.corrcoef([each.ravel() for each in maps])[0, 1] > 0.9


def test_the_console_shows_opinions_repeats_and_connectivity(tmp_path):
    with (
        Service(tmp_path, "--detector", "mrf", config="silence_s = 600") as service,
        service.client(topics=["opinion", "run"]) as client,
        Sender(service.input) as sender,
        chromium() as browser,
        opened(browser, service.url) as page,
    ):
        stranger, first = heads.volumes()[:40], scans.volumes("first")
        for volumes in (stranger, first, scans.volumes("second", spheres=BOTH, seed=1)):
            sender.start_run(volumes[0].run, scans.EVENTS)
            for volume in volumes:
                sender.send(volume)
        while not (
            isinstance(found := client.receive(60), Opinion)
            and (found.run, found.index) == ("second", 79)
        ):
            assert found is not None
        assert found.detector == "mrf" and found.provisional > 80 and not found.confirmed
        page.get_by_text("Display", exact=True).click()
        page.select_option("#opinion", "rft")
        expect(page.locator("#verdict")).to_contain_text("voxels by rft")
        expect(page.locator("#basis")).to_contain_text("After 80 volumes")
        sender.end_run("second")
        while until(client)[-1].run != "second":
            pass
        page.select_option("#opinion", "repeats")
        expect(page.locator("#verdict")).to_contain_text("confirmed in all 2 runs")
        page.click("[data-tab=network]")
        expect(page.locator("#tab-note")).to_contain_text("After 80 volumes")
        assert b"Second opinion" in service.request("/api/runs/second/report")[1]


def test_the_report_keeps_text_and_sides(tmp_path):
    name = "<script>alert(1)</script>"
    setup = Setup(name, events=[Event(event.onset, event.duration, name) for event in scans.EVENTS])
    volumes = scans.volumes(name, jerks=(Jerk(60, (1.5, 0, 0)),))
    report = analysed(tmp_path, volumes, setup.overridden(contrasts={name: "task"})) / "report.html"
    with chromium() as browser, opened(browser, report.as_uri()) as page:
        expect(page.locator("h1")).to_have_text(name)
        expect(page.locator(".verdict b")).to_have_text("Activation was confirmed.")
        expect(page.locator("#alerts")).to_contain_text("The head moved")
        expect(page.locator(".slices span")).to_have_text(["L", "R"])
        assert page.locator("script").count() == 0
        places = page.evaluate("""() => {
            const image = document.querySelector(".slices img");
            const [width, height] = [image.naturalWidth, image.naturalHeight];
            const context = new OffscreenCanvas(width, height).getContext("2d");
            context.drawImage(image, 0, 0);
            const { data } = context.getImageData(0, 0, width, height);
            return [...Array(width * height).keys()]
              .filter((n) => data[4 * n] > data[4 * n + 2] + 60).map((n) => (6 * n / width) % 1);
        }""")
    assert len(places) > 100 and np.quantile(places, 0.95) < 0.5


@pytest.mark.parametrize(
    ("settings", "setup", "words"),
    [
        ({"spheres": ()}, SETUP, "No activation was confirmed"),
        ({}, Setup(), "The data are usable"),
        ({"volumes": 3}, SETUP, "too little data"),
        (
            {"jerks": tuple(Jerk(n, ((-1.5) ** (n % 2), 0, 0)) for n in range(9, 60))},
            SETUP,
            "repeating",
        ),
    ],
)
def test_other_verdicts(settings, setup, words, tmp_path):
    assert (
        words in (analysed(tmp_path, scans.volumes(**settings), setup) / "report.html").read_text()
    )


def test_compare_aligns_counts_and_combines(tmp_path):
    """The second run lies elsewhere, is stored backwards, and has one more blob."""
    lying = rigid_matrix(np.array([6, -9, 4, 0.06, 0, -0.08]), np.zeros(3))
    second = scans.volumes(spheres=BOTH, seed=1)
    flip = np.diag([-1.0, 1, 1, 1]) + (second[0].shape[0] - 1) * np.eye(4, k=3)
    second = [replace(v, data=v.data[::-1], affine=lying @ v.affine @ flip) for v in second]
    runs = [
        analysed(tmp_path / "a", scans.volumes(spheres=BOTH[:1])),
        analysed(tmp_path / "b", second),
    ]
    (tmp_path / "dipoles.csv").write_text("MEG\nName;X;Y;Z\nN20m;-30,0;0;10,0\n", encoding="utf-16")
    out = tmp_path / "out"
    boldstream("compare", *runs, "--out", out, "--points", tmp_path / "dipoles.csv")

    def of(name):
        return [scans.image(runs[0] / name), scans.image(runs[1] / name)[::-1]]

    masks = of("contrast-task_desc-confirmed_mask.nii.gz")
    counts = scans.image(out / "contrast-task_desc-reliability_dseg.nii.gz")
    np.testing.assert_array_equal(counts, masks[0] + masks[1])
    (pair,), (point,) = (scans.table(out / f"contrast-task_{n}.tsv") for n in ("overlap", "points"))
    assert float(pair["dice"]) == pytest.approx(2 * (counts == 2).sum() / counts.sum(), abs=0.01)
    assert point["name"] == "N20m" and float(point["distance_mm"]) == pytest.approx(10, abs=2)

    effects, variances = (
        of(f"contrast-task_stat-{n}_statmap.nii.gz") for n in ("effect", "variance")
    )
    both = (variances[0] > 0) & (variances[1] > 0)
    assert both.sum() > 1000
    images = [[nib.Nifti1Image(each, np.eye(4)) for each in maps] for maps in (effects, variances)]
    dofs = [json.loads((run / "run.json").read_text())["contrasts"]["task"]["dof"] for run in runs]
    mask = nib.Nifti1Image(both.astype("u1"), np.eye(4))
    theirs = compute_fixed_effects(*images, mask, precision_weighted=True, dofs=dofs)[3].get_fdata()
    ours = scans.image(out / "contrast-task_desc-fixedeffects_stat-z_statmap.nii.gz")
    np.testing.assert_allclose(ours[both], theirs[both], atol=0.01)
    assert ours.max() > scans.image(runs[0] / "contrast-task_stat-z_statmap.nii.gz").max()

    boldstream("compare", *runs[::-1], "--out", out, "--detector", "wcfcm")
    assert scans.image(out / "contrast-task_desc-wcfcmfused_mask.nii.gz").sum() > 30
    assert json.loads((out / "connectivity.json").read_text())["volumes"] > 150
    other = analysed(tmp_path / "c", heads.volumes()[:5])
    assert "same head" in boldstream("compare", runs[0], other, "--out", out, status=2).stderr


@pytest.mark.parametrize(
    "text", ["1.5 -2 30\n", "1,5;-2;30", "1.5,-2,30", "z_mm\tx_mm\ty_mm\r\n30\t1.5\t-2"]
)
def test_tables_of_points(text, tmp_path):
    (tmp_path / "p").write_text(text)
    np.testing.assert_array_equal(read_points(tmp_path / "p")[1], [[1.5, -2, 30]])


def test_points_in_metres_are_refused(tmp_path):
    (tmp_path / "p").write_text("0.03 0.01 0.05\n-0.04 0 0.06")
    with pytest.raises(InputError, match="metres"):
        read_points(tmp_path / "p")


def test_a_file_that_is_not_bold_gets_no_map(tmp_path):
    bold, events = scans.save(tmp_path, scans.volumes()[:30])
    (tmp_path / "bold.bval").write_text("0" + " 1000" * 29)
    said = boldstream("analyze", bold, "--events", events, "--out", tmp_path / "out").stdout
    assert "diffusion, not BOLD" in said and not list(tmp_path.glob("out/contrast-*"))
