"""The visit's report, and what a run's own report says of pooled maps."""

import base64
import html
import io
import re
import shutil

import msgspec
import nibabel as nib
import numpy as np
import pytest
from msgspec.structs import replace
from PIL import Image

from boldstream.service.results.export.visit import results
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.results.report import page, visit_page, words
from boldstream.service.storage.summary import read_summary
from boldstream.service.storage.visit_record import StepRecord, read_visit, write_visit
from boldstream.streaming import Alert
from tests.handover import FINISHED
from tests.visits import POOLED_LABEL, visit

SPOILED = {"state": "repeat", "reason": "It was restless."}


def report(folder):
    return visit_page.render_visit(folder, read_visit(folder))


def text(markup):
    return " ".join(
        html.unescape(re.sub(r"<style.*?</style>|<[^>]*>", " ", markup, flags=re.S)).split()
    )


def verdict(markup):
    return re.search(r'class="verdict (\w+)"><b>(.*?)</b>', markup).groups()


def coloured_side(markup):
    """Whether the confirmed voxels lie left of the middle of their slices' pictures."""
    (source,) = re.findall(r'base64,([^"]+)" alt="Axial', markup)
    pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(source))), int)
    places = np.nonzero(pixels[..., 0] > pixels[..., 2] + 60)[1] * 6 / pixels.shape[1] % 1
    assert len(places) > 100
    return "left" if np.median(places) < 0.5 else "right"


def true_side(path):
    image = nib.load(path)
    middle = (np.array(image.shape) - 1) / 2
    places = nib.affines.apply_affine(image.affine, [np.argwhere(image.dataobj).mean(0), middle])
    return "left" if places[0, 0] < places[1, 0] else "right"


def test_a_repeat_shows_the_pooled_map_once_and_says_why(tmp_path):
    shown = report(visit(tmp_path, a=SPOILED, b={"after": ["a"], "repeats": "a"}))
    assert verdict(shown) == ("good", "The task is done.")
    for words_ in (
        "Pooled from the runs a, b.",
        POOLED_LABEL,
        "right (-0.80)",
        "a It was restless. It was repeated as b. Its fitted volumes are part of the pooled map.",
    ):
        assert words_ in text(shown)
    mask = tmp_path / "b/contrast-tapping_runs-pooled_desc-confirmed_mask.nii.gz"
    assert coloured_side(shown) == true_side(mask)


def test_a_run_that_is_left_out_is_in_no_map(tmp_path):
    shown = report(visit(tmp_path, a={"left_out": True}, b={"after": ["a"]}))
    assert "From run b alone." in shown and "no map in this report holds it" in shown
    assert POOLED_LABEL not in shown and "Pooled" not in shown
    assert coloured_side(shown) == true_side(
        FINISHED / "contrast-tapping_desc-confirmed_mask.nii.gz"
    )


@pytest.mark.parametrize("left_out", ["", "a", "b", "c", "ac"])
def test_the_report_and_the_export_have_the_same_maps(tmp_path, left_out):
    runs = {"a": {}, "b": {"after": ["a"]}, "c": {"after": ["a", "b"]}}
    folder = visit(tmp_path, **{n: f | {"left_out": n in left_out} for n, f in runs.items()})
    sources = re.findall(r"(?:from the runs|From run) ([a-c, ]+?)(?: alone)?\.", report(folder))
    assert sources == [", ".join([*run.after, run.id]) for run in results(folder, print)]
    assert sources and not set("".join(sources)) & set(left_out)


@pytest.mark.parametrize(
    ("decision", "run", "headline", "line"),
    [
        (None, None, "Tasks done: 1 of 2.", "“words” is not done. It has no run that counts."),
        (None, {"left_out": True}, "Tasks done: 1 of 2.", "It has no run that counts."),
        ("skipped", None, "Tasks done: 1 of 2.", "“words” was skipped"),
        (None, SPOILED, "Tasks done: 1 of 2.", "“words” is not done. It was restless."),
        ("accepted", SPOILED, "Tasks done: 1 of 2, and 1 accepted.", "operator. It was restless."),
        (None, {}, "Every task is done.", "No run had to be repeated."),
    ],
)
def test_the_verdict_follows_the_plan(tmp_path, decision, run, headline, line):
    steps = [StepRecord(name="tap", protocol="tap")]
    steps.append(StepRecord(name="words", protocol="words", decision=decision))
    second = {} if run is None else {"b": run | {"step": "words", "protocol": "words"}}
    shown = report(visit(tmp_path, steps, a={"step": "tap"}, **second))
    assert verdict(shown) == ("good" if run == {} else "unsure", headline)
    assert line in text(shown)


def test_what_is_missing_or_failed_is_never_a_good_verdict(tmp_path):
    assert verdict(report(visit(tmp_path / "0"))) == ("unsure", "Nothing is scanned yet.")
    shown = report(visit(tmp_path / "1", a=SPOILED, dti={"kind": "diffusion"}))
    assert verdict(shown) == ("bad", "No task is done.") and "Run a fell short." in shown
    assert "diffusion, not analysed" in shown

    folder = visit(tmp_path, a={})
    (tmp_path / ".active").mkdir()
    (tmp_path / "a").rename(tmp_path / ".active/a")
    assert verdict(report(folder)) == ("unsure", "The visit is still in progress.")
    (tmp_path / ".active/a").rename(tmp_path / "a")
    (tmp_path / "a/boldref.nii.gz").write_text("damaged")
    assert verdict(shown := report(folder))[0] == "unsure" and "run a cannot be read" in shown


@pytest.mark.parametrize("gone", [False, True])
def test_a_fault_of_an_earlier_run_is_a_reservation_about_the_pooled_map(tmp_path, gone):
    folder = visit(tmp_path, a=SPOILED, b={"after": ["a"]})
    alert = {"id": "a:1", "run": "a", "index": 9, "rule": "task_motion", "action": "warn"}
    alert = msgspec.convert(alert | {"message": "It moves."}, Alert)
    (tmp_path / "a/alerts.jsonl").write_bytes(msgspec.json.encode(alert))
    if gone:
        shutil.rmtree(tmp_path / "a")
    assert verdict(shown := report(folder)) == ("unsure", "The task is done, with reservations.")
    assert ("its faults are not known" if gone else "Run a: The head moved with the task") in shown


def test_names_stay_text(tmp_path):
    name = '<i a="'
    fields = SPOILED | {"step": name, "protocol": name, "reason": name}
    steps = [StepRecord(name=name, protocol=name)]
    shown = report(visit(tmp_path, steps, **{name: fields, "b": fields | {"after": [name]}}))
    assert "<i " not in shown and f"Pooled from the runs {name}, b." in text(shown)


def test_a_decision_during_the_writing_is_not_lost(tmp_path, monkeypatch):
    folder, render = visit(tmp_path, a={}), visit_page.render_visit

    def deciding(folder, record):
        decided = replace(record, runs=[replace(record.runs[0], left_out=True)])
        write_visit(folder, msgspec.json.encode(decided))
        return render(folder, record)

    monkeypatch.setattr(visit_page, "render_visit", deciding)
    visit_page.keep_report(folder)
    assert "There are no results." in (folder / "report.html").read_text("utf-8")


def test_the_shares_of_a_region_are_counted_from_its_files():
    run = read_snapshot(FINISHED)
    found = run.maps["tapping"]
    inside = np.flatnonzero(found.confirmed_mask.T[run.brain.mask.T])
    others = np.setdiff1d(np.arange(len(found.brain_z)), inside)
    silent = np.isin(np.arange(len(found.brain_z)), others[:3])
    found = replace(found, ruled_out_bits=np.packbits(silent).tobytes())
    run.regions.clear()
    run.regions.update(some=np.r_[inside[:2], others[:8]], rim=np.r_[inside[:1], others[3:400]])
    shares = words.region_shares(run, found)
    assert shares == {"some": ["20%", "30%", "50%"], "rim": ["under 1%", "0%", "over 99%"]}


def test_a_repeats_own_report_tells_its_map_from_the_pooled_one(tmp_path):
    visit(tmp_path, b={"after": ["a"]})
    summary = read_summary(tmp_path / "b")
    summary.contrasts["tapping"] = replace(summary.contrasts["tapping"], confirmed=0, regions=[])
    shown = page.render(read_snapshot(tmp_path / "b", summary), summary, None)
    assert verdict(shown)[1] == "Activation was confirmed together with the earlier run."
    assert "in this run alone: nothing was confirmed" in shown and "together with a:" in shown

    summary.contrasts, summary.pooled = summary.pooled, {}  # as `analyze --after` leaves it
    shown = page.render(read_snapshot(tmp_path / "b", summary), summary, None)
    assert verdict(shown)[1] == "Activation was confirmed together with the earlier run."
    assert "The maps are pooled with a." in shown and "first confirmed" not in shown
