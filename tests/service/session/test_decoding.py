"""Training a decoder and using it: offline, in the service, and after a crash."""

import io
import re
import sys
import zipfile
from functools import cache
from unittest import mock

import msgspec
import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from benchmarks.decoding import measure
from boldstream.algorithms.decoding.training import Examples, Trainer, balanced_accuracy
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.rigid import rigid_matrix
from boldstream.algorithms.simulation import Sphere
from boldstream.service.cli.app import run as command
from boldstream.service.pipeline import Pipeline
from boldstream.service.protocols import decoder_file
from boldstream.service.protocols.decoder_file import pack_model, unpack_model
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.setup import Setup
from boldstream.service.results import offline
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.results.training import Training
from boldstream.streaming import Event, Feedback, Map, Quality, RunEnd, RunStart
from tests import scans
from tests.service.session.checkpointed import assert_checkpoint_is_exact, send_and_take_checkpoint
from tests.service.session.desk import Desk
from tests.service.session.test_visit import _features, crash, settle

EVENTS = list(scans.EVENTS[:4])
SPHERES = (Sphere(scans.LEFT, 13.0, 3.0, ("tap",)), Sphere((30.0, 0.0, 0.0), 13.0, 3.0, ("look",)))
TAP, LOOK = [*range(9, 14), *range(41, 46)], [*range(25, 30)]  # volumes, well into the blocks
DESIGN = """
[design.blocks]
tap = { onsets = [10, 74], duration = 16 }
look = { onsets = [42, 106], duration = 16 }
"""


@cache
def volumes(name, seed, person=1, count=66):
    made = scans.volumes(volumes=66, events=tuple(EVENTS), spheres=SPHERES, seed=seed)[:count]
    features = _features(person)
    return [replace(v, run=name, series=name, data=(v.data * features).astype("f4")) for v in made]


def new_run(person=1):
    return volumes("new", 3, person, 47)


def tapping(qualities):
    return {q.index: q.outputs.get("decoder_tap") for q in qualities}


def decoded(messages, setup):
    return tapping(scans.results(messages, setup)[2])


def is_right(found):
    return min(found[i] for i in TAP) > 0.6 and max(found[i] for i in LOOK) < 0.4


def protocol(folder, name, text):
    (folder / f"{name}.toml").write_text(text)
    return load_setup(folder / f"{name}.toml")


@pytest.fixture(scope="module")
def trained(tmp_path_factory):
    """A folder with the runs `one` and `two`, and their `model`."""
    folder = tmp_path_factory.mktemp("trained")
    for seed, name in enumerate(("one", "two")):
        offline.analyze(volumes(name, seed), Setup(events=EVENTS), folder / name, id)
    runs = [read_snapshot(folder / name) for name in ("one", "two")]
    (folder / "model").write_bytes(pack_model(Training(runs).model()[0]))
    return folder


@pytest.fixture(scope="module")
def setup(trained):
    return load_setup(decoder=trained / "model")


@pytest.fixture(scope="module")
def expected(setup):
    return decoded(new_run(), setup)


def test_a_probability_is_fed_back_as_it_is(trained, expected):
    shown = protocol(trained, "shown", 'decoder.model = "model"\nfeedback.output = "decoder_tap"')
    pipeline = Pipeline(new_run()[0], shown)
    out = [message for volume in new_run()[:30] for message in pipeline.process(volume)]
    found = [each.value for each in scans.only(out, Feedback)]
    assert found == [expected[index] for index in range(30)]
    assert found[0] is None and found[TAP[2]] > 0.6 > 0.4 > found[LOOK[2]]


def test_train_reports_accuracy_and_analyze_saves_probabilities(
    trained, expected, tmp_path, capsys
):
    model = str(tmp_path / "model")
    assert command(["train", str(trained / "one"), str(trained / "two"), "--out", model]) == 0
    said = re.search(r"left out: (.*)% of volumes \(chance 50.0%\)", capsys.readouterr().out)
    assert float(said[1]) > 90
    assert (tmp_path / "model").read_bytes() == (trained / "model").read_bytes()
    bold, _ = scans.save(tmp_path, new_run())
    assert command(["analyze", str(bold), "--decoder", model, "--out", str(tmp_path / "out")]) == 0
    rows = scans.table(tmp_path / "out" / "desc-live_timeseries.tsv")[9:]
    assert is_right(expected)
    for row in rows:
        assert float(row["decoder_tap"]) == pytest.approx(expected[int(row["index"])], abs=1e-3)
        assert float(row["decoder_tap"]) + float(row["decoder_look"]) == pytest.approx(1)


def test_neither_events_nor_later_volumes_change_a_probability(setup, expected):
    swapped = [Event(e.onset, e.duration, {"tap": "look"}.get(e.trial_type, "tap")) for e in EVENTS]
    found = decoded(new_run()[:20] + volumes("new", 0)[20:24], setup.overridden(swapped))
    assert [found[i] for i in range(20)] == [expected[i] for i in range(20)]
    assert found[20] != expected[20]


def test_it_follows_a_head_that_is_moved_and_stored_another_way(setup, expected):
    flip = np.diag([-1.0, 1, 1, 1])
    flip[0, 3] = new_run()[0].shape[0] - 1
    movement = rigid_matrix(np.array([7, -6, 4, 0.05, -0.04, 0.08]), np.zeros(3))
    run = [
        replace(v, data=np.asfortranarray(3 * v.data[::-1]), affine=movement @ v.affine @ flip)
        for v in new_run()
    ]
    assert decoded(run, setup) == pytest.approx(expected, abs=0.03)


def test_a_spoiled_volume_gets_none_and_leaves_no_trace(setup, expected):
    run = new_run()[:16]
    run[10] = replace(run[10], data=run[10].data * 2)
    found = decoded(run, setup)
    assert found[10] is None and found[15] == pytest.approx(expected[15], abs=0.05)


def test_another_head_stops_analyze_but_not_the_service(setup, tmp_path):
    stranger = new_run(person=2)[:10]
    with pytest.raises(InputError, match=r"decoder does not suit.*same head"):
        offline.analyze(stranger, setup, tmp_path / "out", id)
    desk = Desk(tmp_path / "runs", default=setup.overridden(EVENTS))
    desk.send(*stranger)
    desk.finish()
    assert "same head" in desk.alerts("setup")[0].message
    assert set(tapping(scans.only(desk.out, Quality)).values()) == {None}
    assert scans.only(desk.out, Map)[-1].index == 9


def test_a_sent_model_outlives_a_crash_and_can_be_used_by_rules(trained, expected, tmp_path):
    rule = '[triggers]\nsure = { when = "outputs.decoder_tap > 0.8", action = "go" }\n'
    sent = protocol(tmp_path, "p", f"{rule}[decoder]\nmodel = '{trained / 'model'}'")
    desk = Desk(tmp_path / "runs", default=Setup())
    desk.send(RunStart("new", setup=msgspec.to_builtins(sent)), *new_run()[:2])
    send_and_take_checkpoint(desk, new_run()[2:8])  # while the model is being aligned
    assert_checkpoint_is_exact(desk)
    crash(desk)
    desk = Desk(tmp_path / "runs", default=Setup())
    desk.send(*new_run()[8:16], RunEnd("new"))
    desk.finish()
    run = read_snapshot(desk.folder / "new")
    assert tapping(row.quality for row in run.rows) == {i: expected[i] for i in range(16)}
    assert "go" in [alert.action for alert in run.alerts]
    with pytest.raises(InputError, match="did you mean 'tap'"):
        load_setup(_with(tmp_path, rule.replace("_tap", "_tapp")), decoder=trained / "model")
    with pytest.raises(InputError, match="needs a decoder"):
        load_setup(_with(tmp_path, rule))


def _with(folder, text):
    (folder / "other.toml").write_text(text)
    return folder / "other.toml"


def test_a_message_cannot_name_a_models_file(trained):
    named = {"protocol": {"decoder": {"model": str(trained / "model")}}}
    with pytest.raises(InputError, match="sent together"):
        Setup.from_message(named)
    with pytest.raises(InputError, match="not a decoder"):
        Setup.from_message(named | {"decoder": b"nothing"})


def changed(content, **arrays):
    np.savez_compressed(out := io.BytesIO(), **dict(np.load(io.BytesIO(content))) | arrays)
    return out.getvalue()


@pytest.mark.parametrize(
    ("arrays", "cause"),
    [
        ({"boldstream_decoder": 2}, "format 2 by a later release"),
        ({"offsets": [0.0, np.nan]}, "impossible numbers"),
        ({"offsets": [0.0]}, "do not fit"),
        ({"conditions": ["a", "a"]}, "do not fit"),
        ({"conditions": np.array(["a", {}], object)}, "wrong type"),
        ({"reference": np.ones((2000, 2, 2), "u2")}, "wrong type or size"),
        ({"smoothing_s": -1.0}, "impossible"),
    ],
)
def test_a_faulty_file_is_refused(setup, arrays, cause):
    assert unpack_model(changed(setup.decoder)).conditions == ("look", "tap")
    with pytest.raises(InputError, match=cause):
        unpack_model(changed(setup.decoder, **arrays))


def test_a_large_or_foreign_file_is_refused(tmp_path):
    (tmp_path / "large").write_bytes(bytes(decoder_file.MAX_BYTES + 1))
    zipfile.ZipFile(tmp_path / "foreign", "w").close()
    for name, cause in {"large": "too large", "foreign": "not a decoder", "gone": "gone"}.items():
        with pytest.raises(InputError, match=cause):
            load_setup(decoder=tmp_path / name)


@given(st.floats(0, 0.9999), st.booleans())
def test_damage_never_gives_another_model(setup, share, cut):
    content, place = bytearray(setup.decoder), int(share * len(setup.decoder))
    content[place] ^= 0x55
    try:
        found = unpack_model(bytes(content[:place] if cut else content))
    except InputError:
        return
    sound = unpack_model(setup.decoder)
    assert np.array_equal(found.weights, sound.weights)
    assert np.array_equal(found.reference.data, sound.reference.data)


def test_train_says_what_is_wrong_and_overwrites_only_a_model(trained, tmp_path, capsys):
    def error(*arguments, out=tmp_path / "model"):
        assert command(["train", *map(str, arguments), "--out", str(out)]) == 2
        return capsys.readouterr().err

    one = trained / "one"
    assert "same recording" in error(one, one)
    assert "did you mean 'tap'" in error(one, "--condition", "Tap")
    assert "is no decoder" in error(one, out=one / "run.json")
    with mock.patch.dict(sys.modules, {"sklearn.covariance": None}):
        assert '".[decoding]"' in error(one)
    assert not list(tmp_path.iterdir())


def test_one_condition_of_one_run_is_told_from_rest(trained, tmp_path):
    model, is_proven = Training([read_snapshot(trained / "one")], ["tap"]).model()
    (tmp_path / "model").write_bytes(pack_model(model))
    found = decoded(new_run()[:22], load_setup(decoder=tmp_path / "model"))
    assert model.conditions == ("tap", "rest") and is_proven
    assert found[12] > 0.6 and found[21] < 0.4


@pytest.mark.long
def test_a_protocol_trains_on_the_visit_but_not_on_a_run_that_is_left_out(tmp_path):
    def service():
        later = protocol(tmp_path, "new", '[decoder]\ntrain_on = "one"')
        return Desk(tmp_path / "runs", protocol(tmp_path, "one", DESIGN), later)

    def standing():
        latest = {alert.id: alert for alert in desk.alerts("decoder")}
        return [alert.message for alert in latest.values() if not alert.acknowledged]

    desk = service()
    desk.session.choose("new")
    assert "this visit has no run of one" in desk.wait_for(standing)[0]
    desk.session.choose(None)
    desk.send(*volumes("one", 0), RunEnd("one"))
    settle(desk)
    desk.wait_for(lambda: not any("no run" in each for each in standing()))
    desk.send(*new_run()[:4])
    desk.wait_for(lambda: desk.session.runs.newest.run.trained_on)
    desk.send(*new_run()[4:20])
    settle(desk)
    before = tapping(scans.only(desk.out, Quality)[-20:])
    crash(desk)

    with mock.patch.dict(sys.modules, {"sklearn.covariance": None}):
        desk = service()
        desk.send(*new_run()[20:46])
    found = tapping(row.quality for row in desk.session.runs.newest.run.snapshot().rows)
    assert is_right(found) and before.items() <= found.items()
    desk.session.visits.leave_out("one", True)
    desk.wait_for(lambda: any("Nothing is decoded" in each for each in standing()))
    desk.send(new_run()[46])
    assert scans.only(desk.out, Quality)[-1].outputs["decoder_tap"] is None
    desk.finish()


@pytest.mark.long
def test_objects_are_told_apart_live_but_not_with_shuffled_labels(data, tmp_path):
    right, sure = measure(data / "task-objects", tmp_path)
    assert right.mean() >= 0.52
    assert sure.mean() == pytest.approx(right.mean(), abs=0.15)

    rng, shuffled = np.random.default_rng(0), []
    for run in Training([read_snapshot(each) for each in sorted(tmp_path.glob("run-*"))]).examples:
        labels = np.where(run.labels >= 0, rng.permutation(8)[run.labels], -1)
        shuffled.append(Examples(run.changes, labels, run.times, run.tr))
    guesses = np.vstack(Trainer(shuffled, 8).left_out_scores()).argmax(axis=1)
    labels = np.concatenate([run.labels for run in shuffled])
    assert balanced_accuracy(guesses[labels >= 0], labels[labels >= 0]) < 0.2
