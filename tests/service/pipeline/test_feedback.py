import json

import msgspec
import numpy as np
import pytest
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.design import OpenBlock
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.simulation import Jerk
from boldstream.service.inputs.recording import open_recording
from boldstream.service.pipeline import Pipeline
from boldstream.service.pipeline.run import Run
from boldstream.service.plugins.installed import inline_plugin
from boldstream.service.protocols.editor import Draft, Origin, ProtocolEditor
from boldstream.service.protocols.feedback import FeedbackCourse, Sham
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.setup import Setup, StoredMask, sphere
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.storage.journal.records import FILE as JOURNAL
from boldstream.service.validation import feedback as validation
from boldstream.service.validation.runs import Scan, Stretch
from boldstream.streaming import Alert, Feedback, Map, Quality, RunEnd, decode_result, encode
from tests import scans
from tests.service.session.desk import Desk

REGIONS = """
regions.left = {centre_mm = [-30, 0, 0], radius_mm = 10}
regions.near = {centre_mm = [-30, 8, 0], radius_mm = 6}
regions.right = {centre_mm = [30, 0, 0], radius_mm = 10}
regions.air = {centre_mm = [900, 0, 0], radius_mm = 10}
regions.late = {localiser = "other"}
"""
TASK = regressor(scans.EVENTS, (np.arange(80) + 0.5) * 2)
ON, OFF = TASK > 0.9, (np.abs(TASK) < 0.15) & (np.arange(80) > 10)


def protocol(folder, feedback, regions=REGIONS, events=scans.EVENTS):
    (folder / "p.toml").write_text(f"{regions}\n[feedback]\n{feedback}")
    return load_setup(folder / "p.toml").overridden(events=events)


def feedback_of(setup, volumes=None, before=lambda pipeline, volume: None):
    """The messages of a run. Each volume's map is left unmade, since that comes after."""
    volumes = volumes or scans.volumes()
    pipeline, out = Pipeline(volumes[0], setup), []
    for volume in volumes:
        before(pipeline, volume)
        for message in pipeline.analyse(volume):
            out.append(message)
            if message.index == volume.index:
                break
        pipeline.measure_quality()
    return pipeline, out


def values(messages):
    return np.array([message.value for message in messages], float)


def test_feedback_goes_out_first_and_changes_no_map(tmp_path):
    setup, volumes = protocol(tmp_path, 'region = "left"'), scans.volumes()[:30]
    pipeline = Pipeline(volumes[0], setup)
    out = [message for volume in volumes for message in pipeline.process(volume)]
    assert [type(message) for message in out] == [Feedback, Map, Quality] * 30
    last, found, quality = out[-3:]
    assert decode_result(encode(last)) == last
    assert quality.outputs == last.outputs | {"feedback": last.value, "feedback_held": 0}
    assert [each.condition for each in out[9:39:3]] == [None, *["tap"] * 8, None]

    plain = Pipeline(volumes[0], protocol(tmp_path, "show_motion = true"))
    out = [message for volume in volumes for message in plain.process(volume)]
    assert not scans.only(out, Feedback) and plain.feedback_output is None
    assert np.array_equal(out[-2].z, found.z)


@pytest.mark.parametrize(
    ("settings", "level"),
    [
        ('region = "left"\nremove_global_signal = true', 0.95),
        ('region = "right"', 0.5),
        ('region = "right"\nminus = "left"', 0.05),
        ('region = "left"\nfull_scale = 20', 0.6),
        ('output = "percent_change_left"', 0.95),
    ],
)
def test_the_value_follows_its_source(tmp_path, settings, level):
    shown = values(feedback_of(protocol(tmp_path, settings), scans.volumes()[:50])[1])
    assert np.nanmean(shown[ON[:50]]) == pytest.approx(level, abs=0.06)
    assert np.nanmean(shown[OFF[:50]]) == pytest.approx(0.5, abs=0.08)
    assert np.isnan(shown[0]) and np.isfinite(shown[5:]).all()


def test_correlation_rises_while_two_regions_share_a_signal(tmp_path):
    volumes, rng = scans.volumes(spheres=(), events=()), np.random.default_rng(0)
    both = sum(sphere((x, 0, 0), 14, volumes[0].shape, volumes[0].affine) for x in (-30, 30))
    for place in range(50, 80):
        data = volumes[place].as_float32() * (1 + 0.006 * rng.normal() * both)
        volumes[place] = replace(volumes[place], data=data)
    setup = protocol(tmp_path, 'region = "left"\ncorrelate_with = "right"')
    shown = values(feedback_of(setup.overridden(events=[scans.Event(100, 60)]), volumes)[1])
    assert shown[68:].min() > 0.85 and abs(shown[20:50].mean() - 0.5) < 0.2


def test_a_spoiled_or_missing_volume_holds_the_value(tmp_path):
    volumes = scans.volumes(jerks=(Jerk(24, (0.0, 2.5, 0.0)),))[:40]
    del volumes[30:32]
    out = feedback_of(protocol(tmp_path, 'region = "left"'), volumes)[1]
    assert [each.index for each in out] == list(range(40))
    assert [each.index for each in out if each.held] == [24, 30, 31]
    assert out[24].value == out[23].value != out[25].value
    assert out[29].value == out[30].value == out[31].value != out[32].value


def test_a_block_gets_one_value_which_shows_until_the_next_block(tmp_path):
    setup = protocol(tmp_path, 'region = "left"\nwhen = "after_block"\nfull_scale = 8')
    pipeline, out = feedback_of(setup, scans.volumes()[:50])
    shown = [each.index for each in out if each.value is not None]
    assert shown == [*range(12, 20), *range(28, 36), *range(44, 50)]
    assert len({each.value for each in out[28:36]}) == 1
    assert out[28].value == pytest.approx(0.5 + 4 / 16, abs=0.06)
    assert pipeline.feedback_output.history().course.blocks[0] == (10, 26)


def test_a_block_that_is_reported_as_it_happens_gets_its_value_when_it_ends(tmp_path):
    def report(pipeline, volume):
        if volume.index in (5, 12):
            pipeline.update(
                [OpenBlock(10, 60, "tap") if volume.index == 5 else scans.EVENTS[0]], None
            )

    setup = protocol(tmp_path, 'region = "left"\nwhen = "after_block"', events=[])
    out = feedback_of(setup, scans.volumes()[:15], report)[1]
    assert [each.index for each in out if each.value] == [12, 13, 14] and out[12].value > 0.85


@pytest.mark.parametrize(
    ("before", "after"),
    [('region = "left"', 'region = "right"'), ('region = "left"', ""), ("", 'region = "left"')],
)
def test_another_design_leaves_what_was_shown_on_record(tmp_path, before, after):
    volumes = scans.volumes()[:12]
    old = Run("r", volumes[0], protocol(tmp_path, before, TWO), tmp_path)
    shown = scans.only([each for volume in volumes for each in old.process(volume)], Feedback)
    new = old.successor(volumes[0], protocol(tmp_path, after, TWO))
    for volume in volumes:
        list(new.process(volume))
    new.take_over(old, is_refit=False)
    last = new.final_state().feedback.rows[-1]
    new.close()
    assert last.value > 0.9 and last.shown == (shown[-1].value if before else None)


def test_a_region_may_be_placed_late_and_one_that_is_lost_is_reported(tmp_path):
    first = scans.volumes()[0]
    mask = StoredMask.pack(sphere(scans.LEFT, 10, first.shape, first.affine), first.affine)

    def place(pipeline, volume):
        if volume.index == 10:  # within a block
            pipeline.place({"late": mask}, ["late"])

    pipeline, out = feedback_of(protocol(tmp_path, 'region = "late"'), scans.volumes()[:50], place)
    shown = values(out)
    assert np.isnan(shown[:14]).all() and shown[20:][ON[20:50]].mean() > 0.9
    assert not pipeline.take_warnings()
    for source, cause in (('region = "air"', "could not be placed"), ('output = "x"', "a minute")):
        pipeline, out = feedback_of(protocol(tmp_path, source), scans.volumes()[:35])
        ((rule, message),) = pipeline.take_warnings()
        assert rule == "feedback" and cause in message and np.isnan(values(out)).all()


class Left:
    """A lab's analysis that takes no care over spoiled volumes."""

    def measure(self, volume):
        inside = sphere(scans.LEFT, 10, volume.mask.shape, volume.affine)
        return {"left": 1e6 if volume.excluded else volume.data[inside].mean()}


def test_a_labs_value_comes_a_volume_later_and_never_from_a_spoiled_one(tmp_path):
    volumes = scans.volumes(jerks=(Jerk(17, (0.0, 2.5, 0.0)),))[:32]
    setup = protocol(tmp_path, 'output = "left"', "")
    run = Run("r", volumes[0], setup, tmp_path, plugins=[inline_plugin(Left)])
    out = [each for volume in volumes for each in run.process(volume)]
    rows = {row.volume: row for row in run.final_state().feedback.rows}
    run.close()
    given = [each.outputs.get("left") for each in scans.only(out, Quality)]
    assert given[17] == 1e6 and rows[17].held
    # Both volumes are in a block, so they have the same baseline.
    assert rows[11].signal - rows[10].signal == pytest.approx(given[10] - given[9])
    shown = values(scans.only(out, Feedback))
    assert shown[18] < 0.7 and shown[27:30].min() > 0.85


def test_rules_can_name_outputs(tmp_path):
    rule = 'triggers.high = {when = "outputs.feedback > 0.9", message = "At {outputs.feedback}."}'
    volumes = scans.volumes()[:14]
    run = Run("r", volumes[0], protocol(tmp_path, 'region = "left"', REGIONS + rule), tmp_path)
    alerts = scans.only([message for volume in volumes for message in run.process(volume)], Alert)
    run.close()
    (alert,) = (alert for alert in alerts if alert.rule == "high")
    assert 6 <= alert.index <= 9 and alert.details["outputs.feedback"] > 0.9


@pytest.mark.parametrize(
    ("settings", "error"),
    [
        ('region = "lefft"', "left"),
        ('minus = "left"', "need region"),
        ('region = "left"\nminus = "left"', "different"),
        ('region = "left"\noutput = "x"', "either"),
        ('when = "after_block"', "what to feed back"),
        ('output = "feedback"', "itself"),
        ('output = "decoder_face"', "needs a decoder"),
        ('[triggers.a]\nwhen = "outputs.feedback > 1"', "needs region or output"),
        ('[triggers.a]\nwhen = "outputs.percent_change_lefft > 1"', "left"),
        ('[triggers.a]\nwhen = "outputs > 1"', "name one output"),
        ('cues.upp = "Up"\n[design.blocks]\nup = {onsets = 9, duration = 9}', "'up'"),
    ],
)
def test_mistakes_are_named(tmp_path, settings, error):
    with pytest.raises(InputError, match=error):
        protocol(tmp_path, settings)


BLIND = 'region = "right"\nallocation = "arm.txt"'
TWO = "\n".join(REGIONS.splitlines()[1:4])


@pytest.fixture(scope="module")
def donor(tmp_path_factory):
    folder = tmp_path_factory.mktemp("donor")
    desk = Desk(folder / "runs", default=protocol(folder, 'region = "left"', TWO))
    desk.send(*scans.volumes("giver")[:40], RunEnd("giver"))
    desk.finish()
    return folder / "runs" / "giver", scans.only(desk.out, Feedback)


@pytest.mark.long
def test_a_sham_replays_the_donor_and_looks_like_a_real_run(tmp_path, donor):
    volumes, seen = scans.volumes()[:40], {}
    for arm in ("real", f"sham {donor[0]}"):
        (folder := tmp_path / arm[:4].replace("sham", "b")).mkdir()
        (folder / "arm.txt").write_text(arm)
        desk = Desk(folder / "runs", default=protocol(folder, BLIND, TWO))
        desk.send(*volumes, RunEnd("run"))
        desk.finish()
        saved = folder / "runs" / "run"
        table = scans.table(saved / "desc-feedback_timeseries.tsv")
        rows = read_snapshot(saved).rows  # as the console and the report get them
        others = [replace(row.quality, latency_ms=None, late_s=None) for row in rows]
        assert scans.only(desk.out, Quality)[-1].outputs["feedback"] == pytest.approx(
            float(table[-1]["shown"])
        )
        summary = json.loads((saved / "run.json").read_text())
        seen[arm[:4]] = (
            [others, desk.rules(), summary["settings"], summary["files"]],
            [row["value"] for row in table],
            scans.only(desk.out, Feedback),
        )
        told = {p.name for p in saved.iterdir() if b"giver" in p.read_bytes()}
        assert told <= {"feedback.json", JOURNAL}
    (public, own, real), (public_too, own_too, sham) = seen.values()
    assert public == public_too and own == own_too
    assert "feedback" not in public[0][-1].outputs
    assert values(sham) == pytest.approx(values(donor[1]), nan_ok=True)
    assert np.abs(values(sham) - values(real))[ON[:40]].min() > 0.2
    assert json.loads((saved / "feedback.json").read_text())["sham"] == "giver"


def test_a_sham_is_recovered_from_the_journal_alone(tmp_path, donor):
    (tmp_path / "arm.txt").write_text(f'\ufeff# subject 7\n\nSham: "{donor[0]}"\r\n')
    desk = Desk(tmp_path / "runs", default=protocol(tmp_path, BLIND, TWO))
    desk.send(*scans.volumes()[:12])
    for live in desk.session.runs.open.values():
        live.journal.wait()
        live.close()
    desk.data.close()
    again = Desk(tmp_path / "runs")
    with pytest.raises(InputError, match="same allocation"):
        again.session.runs.newest.redesign(protocol(tmp_path, 'region = "right"', TWO))
    again.send(*scans.volumes()[12:20])
    assert values(scans.only(again.out, Feedback)) == pytest.approx(values(donor[1][12:20]))
    again.finish()


def test_a_sham_run_stays_one_when_its_protocol_is_given_again(tmp_path, donor):
    (tmp_path / "arm.txt").write_text(f"sham {donor[0]}")
    desk = Desk(tmp_path / "runs", default=protocol(tmp_path, BLIND, TWO))
    desk.send(*scans.volumes()[:12])
    (tmp_path / "arm.txt").write_text("real")
    desk.session.runs.newest.redesign(protocol(tmp_path, BLIND, TWO))
    desk.wait_for(lambda: desk.session.runs.newest.run.revision)
    desk.send(*scans.volumes()[12:20])
    assert values(scans.only(desk.out, Feedback)[-8:]) == pytest.approx(values(donor[1][12:20]))
    desk.finish()
    assert json.loads((desk.folder / "run/feedback.json").read_text())["sham"] == "giver"


def test_a_shorter_donor_with_another_tr_and_design_is_fitted_to_our_blocks(tmp_path):
    seconds = np.arange(3.0, 71.0)
    blocks = [(20.0, 30.0), (50.0, 60.0)]
    high = [0.9 if any(a <= t <= b for a, b in blocks) else 0.2 for t in seconds]
    sham = Sham("d", FeedbackCourse("continuous", seconds.tolist(), high, blocks))
    setup = replace(protocol(tmp_path, 'region = "right"'), sham=sham)
    setup = Setup.from_message(json.loads(msgspec.json.encode(setup)))
    out = feedback_of(setup)[1][5:]
    assert {each.value for each in out if each.condition} == {0.9}
    assert np.mean([each.value == 0.2 for each in out if not each.condition]) > 0.8
    broken = replace(setup, sham=Sham("d", replace(sham.course, values=[0.5])))
    with pytest.raises(InputError, match="two or more values"):
        Setup.from_message(json.loads(msgspec.json.encode(broken)))


def test_no_fault_in_an_allocation_and_nothing_in_the_editor_tells_the_arm(tmp_path, donor):
    record = json.loads((donor[0] / "feedback.json").read_text())
    (tmp_path / "later").mkdir()
    (tmp_path / "later" / "feedback.json").write_text(json.dumps(record | {"format_version": 2}))
    errors = set()
    for text in ("", "rael", "real\nreal", "sham", "sham nowhere", "sham later", "sham \0"):
        (tmp_path / "arm.txt").write_text(text)
        with pytest.raises(InputError, match="ask whoever keeps it") as error:
            protocol(tmp_path, BLIND)
        errors.add(str(error.value))
    assert len(errors) == 1

    shown = []
    for arm in ("real", f"sham {donor[0]}"):
        (tmp_path / "arm.txt").write_text(arm)
        protocol(tmp_path, BLIND.replace("arm.txt", str(tmp_path / "arm.txt")))
        editor = ProtocolEditor(tmp_path, ProtocolLibrary(Setup()))
        opened = editor.open(Origin("p"))
        shown.append((opened.form, editor.check(Draft("p", opened.origin, opened.form))))
    assert shown[0] == shown[1] and shown[0][1].problem is None


@pytest.mark.long
@pytest.mark.parametrize("name", ["task-feedback", "task-visual"])
def test_real_feedback_follows_the_offline_signal_better_than_percent_change(data, name):
    bold = data / name / "bold.nii.gz"
    recording, setup = open_recording(bold), load_setup(events=[data / name / "events.tsv"])
    found = validation.measure(Scan(name, Stretch(bold, recording.tr, 0, len(recording)), setup), 0)
    signal, _, plain = np.median(found.peaks, axis=0)
    assert signal >= validation.TARGET and signal > plain + 0.03
    signal, _, plain = np.median(found.random, axis=0)
    assert signal > plain + 0.03 and found.held < 0.01
