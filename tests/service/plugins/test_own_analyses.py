"""A lab's analysis gives its numbers, and can never cost the run."""

import shutil
import sys
from pathlib import Path

import msgspec
import numpy as np
import psutil
import pytest

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline import own_analyses
from boldstream.service.pipeline.run import Run
from boldstream.service.plugins.installed import inline_plugin, open_plugins
from boldstream.service.plugins.worker import AnalysisProcess
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.rules.rule import Rule
from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.setup import Setup
from boldstream.service.server.config import load_config
from boldstream.service.session.session import Session
from boldstream.service.storage.data_folder import DataFolder
from boldstream.service.storage.journal import records
from boldstream.service.storage.journal.reader import JournalReader
from boldstream.streaming import Alert, Event, Map, Quality, RunStart, RunUpdate
from tests import scans
from tests.service.session.desk import EVENTS, Desk

VOLUMES = scans.volumes()[:24]
RULES = Protocol(triggers={"many": Rule(when="outputs.count > 5", action="pause")})
SETUP = Setup("motor", RULES, EVENTS)


class Counter:
    def __init__(self):
        self.count = 0

    def measure(self, volume):
        self.count += 1
        return {"count": self.count}


class Probe:
    """Does what it is told at volume 8."""

    def __init__(self, act):
        self.act, self.seen = act, []

    def measure(self, volume):
        self.seen.append(volume.index)
        return self.act(volume) if volume.index == 8 else {"fine": 1}


class LabDesk(Desk):
    def __init__(self, folder, plugins, *others):
        self.folder, self.out, self.refused = Path(folder), [], []
        self.data = DataFolder(self.folder)
        library = ProtocolLibrary(SETUP, others)
        self.session = Session(self.data, library, self.out.append, 10, 60, (), plugins)
        self.session.recover()

    def crashed(self, folder):
        """Copy the data folder as a crash would leave it now."""
        self.session.runs.newest.journal.flush()
        return shutil.copytree(self.folder, folder)

    def told(self, volumes=VOLUMES[16:]):
        """The outputs, alerts and map after these last volumes. Saving would take seconds."""
        self.send(*volumes)
        live = self.session.runs.open.pop("run")
        run = live.run.snapshot()
        live.run.flush()
        live.close()
        self.finish()
        alerts = [(alert.id, alert.rule, alert.index, alert.message) for alert in run.alerts]
        return [row.quality.outputs for row in run.rows], alerts, run.maps["task"].z.tobytes()


def process(folder, plugins, setup=SETUP, volumes=VOLUMES[:12]):
    run = Run("run", volumes[0], setup, folder, plugins=plugins)
    out = [result for volume in volumes for result in run.process(volume)]
    run.flush()
    run.close()
    return out


def faults(out):
    return [alert.message for alert in scans.only(out, Alert) if alert.rule == "analysis"]


@pytest.fixture(scope="module")
def plain_z():
    return scans.results(VOLUMES[:12])[1][-1].z


@pytest.mark.parametrize(
    ("act", "said"),
    [
        (lambda _: 1 / 0, "ZeroDivisionError: division by zero (test_own_analyses.py, line"),
        (lambda _: sys.exit(3), "raised SystemExit"),
        (lambda _: {"a": np.float32("nan")}, "returned nan for a"),
        (lambda _: {"a": -np.inf}, "returned -inf for a"),
        (lambda _: {"a": 10**400}, "OverflowError"),
        (lambda _: {"a": np.ones(3)}, "ndarray for a"),
        (lambda _: {"a": "1"}, "str for a"),
        (lambda _: {"a": 1j}, "complex for a"),
        (lambda _: 1.0, "not a dict"),
        (lambda _: {f"n{n}": n for n in range(300)}, "300 names"),
        (lambda _: {f"n{n}": n for n in range(32)}, "more than 32 different names"),
        (lambda _: {"=a\tb": 1}, "a name has"),
        (lambda _: {3: 1}, "a name has"),
        (lambda _: {"index": 1}, "boldstream uses"),
        (lambda _: {"feedback": 1}, "boldstream uses"),
        (lambda _: {"confirmed_task": 1}, "boldstream uses"),
        (lambda _: {"count": 1}, "as Counter does"),
    ],
)
def test_a_faulty_analysis_is_switched_off_alone(tmp_path, plain_z, act, said):
    probe = Probe(act)
    out = process(tmp_path, [inline_plugin(Counter), inline_plugin(probe)])
    (message,) = faults(out)
    assert said in message and "Probe is switched off" in message and probe.seen[-1] == 8
    qualities = scans.only(out, Quality)
    assert [list(q.outputs) for q in qualities[7:10]] == [["count", "fine"], ["count"], ["count"]]
    np.testing.assert_array_equal(scans.only(out, Map)[-1].z, plain_z)


def test_it_runs_after_the_maps_and_cannot_change_them(tmp_path, plain_z):
    def vandalise(volume):
        assert out[-1].index == 8 and isinstance(out[-1], Map)
        volume.data[:], volume.mask[:], volume.affine[:] = 0, False, 0
        return {"a": np.array(2), "b": np.True_, "c": None}

    run, out = (
        Run("run", VOLUMES[0], SETUP, tmp_path, plugins=[inline_plugin(Probe(vandalise))]),
        [],
    )
    for volume in VOLUMES[:12]:
        for result in run.process(volume):
            out.append(result)
    run.close()
    assert scans.only(out, Quality)[8].outputs == {"a": 2.0, "b": 1.0, "c": None}
    np.testing.assert_array_equal(scans.only(out, Map)[-1].z, plain_z)
    np.testing.assert_array_equal(scans.only(out, Map)[-1].affine, scans.head()[1])
    assert run.brain.mask.any()


def test_the_volume_is_on_the_grid_of_the_input_in_a_worker_too(tmp_path):
    (tmp_path / "lab.py").write_text(
        "import numpy as np\n"
        "class Keep:\n"
        "    def measure(self, v):\n"
        f"        np.savez({str(tmp_path / 'v')!r}, data=v.data, mask=v.mask, affine=v.affine)\n"
        "        return {'onset': v.events[1].onset, 'x': v.confounds['trans_x'], 'tr': v.tr}\n"
    )
    # Slices along the first axis make the pipeline work on another grid than the input's.
    times = (0.0,) * VOLUMES[0].shape[0]
    volumes = [msgspec.structs.replace(v, slice_axis=0, slice_times=times) for v in VOLUMES[:9]]
    kept = []
    with open_plugins([str(tmp_path / "lab.py")], live=False) as plugins:
        out = process(tmp_path, [*plugins, inline_plugin(Probe(kept.append))], volumes=volumes)
    given, last = np.load(tmp_path / "v.npz"), out[-1]
    for name in ("data", "mask", "affine"):
        np.testing.assert_array_equal(given[name], getattr(kept[0], name))
    mask = given["mask"]
    assert np.corrcoef(given["data"][mask], volumes[8].data[mask])[0, 1] > 0.99
    assert last.outputs == {"onset": 42, "x": last.motion[0], "tr": volumes[0].tr}


@pytest.mark.parametrize(("protocols", "runs"), [("Motor", True), (["rest"], False), ([], False)])
def test_it_can_keep_to_some_protocols(tmp_path, protocols, runs):
    limited = type("Limited", (Counter,), {"protocols": protocols})
    assert bool(process(tmp_path, [inline_plugin(limited)])[-1].outputs) == runs


def lab_file(folder, act):
    (folder / "lab.py").write_text(
        "import os\n"
        "class Lab:\n"
        "    count = 0\n"
        "    def measure(self, volume):\n"
        "        self.count += 1\n"
        f"        if volume.index == 12: {act}\n"
        "        return {'count': self.count}\n"
    )
    return [str(folder / "lab.py")]


@pytest.mark.parametrize(
    ("act", "said"),
    [
        ("sum(range(10**15))", "took longer than 1 s"),  # never lets go of the interpreter
        pytest.param("os._exit(1)", "crashed", marks=pytest.mark.long),
    ],
)
def test_a_hang_or_a_crash_is_not_repeated_by_a_recovery(tmp_path, monkeypatch, act, said):
    before = set(psutil.Process().children())
    with open_plugins(lab_file(tmp_path, act), live=True) as plugins:
        first = LabDesk(tmp_path / "a", plugins)
        first.send(*VOLUMES[:16])
        assert len(set(psutil.Process().children()) - before) == 1  # the next run's
        monkeypatch.setattr(AnalysisProcess, "give", None)  # any call would raise an alert
        second = LabDesk(first.crashed(tmp_path / "b"), plugins)
        assert first.told() == second.told()
    assert set(psutil.Process().children()) <= before
    assert [said in message for message in faults(first.out)] == [True]
    assert first.alerts("many") and len(scans.only(first.out, Map)) == len(VOLUMES)


@pytest.mark.parametrize(
    "cut", [None, pytest.param(records.Answered, marks=pytest.mark.long), records.OwnValues]
)
def test_a_recovered_analysis_goes_on_where_it_was(tmp_path, cut):
    first = LabDesk(tmp_path / "a", [inline_plugin(Counter)])
    first.send(*VOLUMES[:16])
    (journal,) = first.crashed(tmp_path / "b").rglob(records.FILE)
    if cut:  # the crash came before the last volume's record of this kind
        reader, start, size = JournalReader(journal), 0, 0
        for record, _ in reader:
            size, start = start if isinstance(record, cut) else size, reader.end
        journal.write_bytes(journal.read_bytes()[:size])
    second = LabDesk(tmp_path / "b", [inline_plugin(Counter)])
    third = LabDesk(second.crashed(tmp_path / "c"), [inline_plugin(Counter)])
    assert (told := first.told()) == second.told() == third.told()
    assert told[0][-1]["count"] > 18


def test_one_that_cannot_catch_up_keeps_its_past_and_is_switched_off(tmp_path, monkeypatch):
    first = LabDesk(tmp_path / "a", [inline_plugin(Counter)])
    first.send(*VOLUMES[:16])
    monkeypatch.setattr(own_analyses, "_CATCH_UP", 0)
    second = LabDesk(first.crashed(tmp_path / "b"), [inline_plugin(Counter)])
    (values, alerts, z), (after, more, same) = first.told(), second.told()
    assert after == values[:16] + [{}] * 8 and z == same
    assert more[:-1] == alerts and "earlier volumes" in more[-1][-1]


def test_a_new_design_keeps_the_numbers_and_the_analysis(tmp_path):
    other = Setup("other", RULES, EVENTS[1:])
    desk = LabDesk(tmp_path, [inline_plugin(Counter)], other)
    desk.send(*VOLUMES[:12])
    desk.session.redesign(desk.session.runs.newest, "other")
    desk.session.publish_background()
    desk.send(*VOLUMES[12:16])
    desk.wait_for(lambda: desk.alerts("redesigned"))
    values, alerts, _ = desk.told()
    counts = [row["count"] for row in values if row]
    assert counts == list(range(1, len(counts) + 1)) and len(counts) > 18
    assert [rule for _, rule, *_ in alerts].count("many") == 1 and not desk.alerts("withdrawn")


def test_it_does_not_stand_in_the_way_of_a_refit_for_late_events(tmp_path):
    told = []
    for folder, plugins in (("a", []), ("b", [inline_plugin(Counter)])):
        desk = LabDesk(tmp_path / folder, plugins)
        desk.send(*VOLUMES[:16], RunUpdate("run", [Event(26, 4, "tap")]))
        live = desk.session.runs.newest
        desk.wait_for(lambda live=live: live.run.revision)
        told.append(desk.told())
    assert told[0][2] == told[1][2] and told[1][0][-1]["count"] > 18


def test_no_message_protocol_or_journal_can_name_one(tmp_path, monkeypatch):
    (tmp_path / "planted.py").write_text(f"open({str(tmp_path / 'imported')!r}, 'w')")
    monkeypatch.syspath_prepend(tmp_path)
    names = ["planted:Lab", str(tmp_path / "planted.py")]
    (tmp_path / "p.toml").write_text(f"analyses = {names!r}")
    with pytest.raises(InputError, match="analyses"):
        load_setup(tmp_path / "p.toml")

    desk = LabDesk(tmp_path / "a", [])
    setups = [{"analyses": names}, {"protocol": {"analyses": names}}, {"files": {"x": names[1]}}]
    desk.send(*(RunStart("run", setup=setup) for setup in setups), *VOLUMES[:8])
    desk.session.runs.newest.journal.append(records.OwnValues(8, {names[0]: 1.0}, names, names))
    again = LabDesk(desk.crashed(tmp_path / "b"), [])
    assert len(desk.told([])[0]) == 8 and len(again.told(VOLUMES[8:10])[0]) == 10
    assert not (tmp_path / "imported").exists() and "planted" not in sys.modules


def test_an_installed_one_runs_unless_it_is_left_out(tmp_path, monkeypatch):
    lab_file(tmp_path, "pass")
    (info := tmp_path / "lab-1.dist-info").mkdir()
    (info / "METADATA").write_text("Metadata-Version: 2.1\nName: lab\nVersion: 1\n")
    (info / "entry_points.txt").write_text("[boldstream.analyses]\nours = lab:Lab\n")
    monkeypatch.syspath_prepend(tmp_path)
    with open_plugins(["lab:Lab"], live=False) as plugins:  # named as well, it runs once
        assert [plugin.name for plugin in plugins] == ["ours"]
        assert process(tmp_path, plugins)[-1].outputs["count"] > 5
    with open_plugins(["none"], live=False) as plugins:
        assert plugins == []
    assert "lab" not in sys.modules


@pytest.mark.parametrize(
    ("name", "text", "said"),
    [
        ("gone.py", "", "no such file"),
        ("nothing", "", "write FILE.py"),
        ("no_such_module:A", "", "No module named 'no_such_module'"),
        *(
            pytest.param(*case, marks=pytest.mark.long)
            for case in [
                ("lab.py", "\ndef (", r"SyntaxError.*\(lab.py, line 2\)"),
                ("lab.py", "", "has 0 classes"),
                ("lab.py:B", "", "no attribute 'B'"),
                ("lab.py:A", "class A: pass", "method measure"),
            ]
        ),
    ],
)
def test_a_name_that_cannot_be_loaded_is_an_error(tmp_path, monkeypatch, name, text, said):
    monkeypatch.chdir(tmp_path)
    (tmp_path / "lab.py").write_text(text)
    with pytest.raises(InputError, match=said), open_plugins([name], live=True):
        pass


def test_a_file_is_beside_the_configuration(tmp_path):
    (tmp_path / "site.toml").write_text('analyses = ["a.py", "code/b.py:B", "lab.c:C"]')
    found = load_config(tmp_path / "site.toml").analyses
    assert found == [f"{tmp_path}/a.py", f"{tmp_path}/code/b.py:B", "lab.c:C"]
