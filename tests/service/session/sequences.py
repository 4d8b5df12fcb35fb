"""A session that is driven through random events, and what must hold once they have settled.

The jobs and the saves wait in lists, so a sequence decides when, and in which order, they finish.
No precondition may depend on a thread, or Hypothesis could not draw the same steps twice.
For many sequences: python -m tests.service.session.sequences COUNT [SEED]
"""

import errno
import logging
import math
import os
import sys
import tempfile
from collections import Counter, defaultdict
from concurrent.futures import Future
from contextlib import ExitStack, suppress
from functools import cache, partial
from pathlib import Path
from unittest import mock
from weakref import WeakKeyDictionary

import numpy as np
from hypothesis import HealthCheck, Phase, seed, settings
from hypothesis import strategies as st
from hypothesis.stateful import (
    RuleBasedStateMachine,
    initialize,
    precondition,
    rule,
    run_state_machine_as_test,
)
from msgspec import convert
from msgspec.structs import replace
from scipy import ndimage

from boldstream.algorithms.clustering import mapping, permutation
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion import MotionCorrector
from boldstream.algorithms.simulation import ScanSettings, SimulatedScanner, Sphere
from boldstream.service import jobs
from boldstream.service.pipeline import Pipeline
from boldstream.service.pipeline.anatomy.names import Parcellation, TemplateFit
from boldstream.service.pipeline.verdict import judge
from boldstream.service.protocols.correction import Correction, joined
from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.setup import Setup
from boldstream.service.protocols.visit_plan import PlannedRun, VisitPlan
from boldstream.service.results.folder import writer as folder_writer
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.results.visit import counted_runs
from boldstream.service.server.web import describe
from boldstream.service.session import finaliser
from boldstream.service.session.state import Change
from boldstream.service.storage.journal import records, writer
from boldstream.service.storage.journal.reader import JournalReader, volume_of
from boldstream.service.storage.summary import read_summary
from boldstream.service.storage.visit_record import read_visit, visit_folders
from boldstream.service.validation.example import scan
from boldstream.streaming import Alert, Event, RunEnd, RunStart, RunUpdate
from tests import scans
from tests.end_to_end.harness import wait_for
from tests.service.session.desk import Desk, saved_z

TR, PLANNED, LONGEST = 4.0, 20, 28
BLOCKS = [Event(8.0 + 24 * n, 12.0, "tap") for n in range(3)]
RULES = {
    "triggers": {"enough": {"when": "minutes > 0.3", "action": "stop", "once": True}},
    "detection": {"alpha": 0.25},  # which needs few surrogates
}
PROTOCOLS = st.sampled_from(["tap", "other", "marked"])


def setups(delay=0.0):
    """With a ``delay``, the timing of "tap" has been edited."""
    whole = convert(RULES | {"volumes": PLANNED}, Protocol)
    tap = [Event(each.onset + delay, each.duration, "tap") for each in BLOCKS]
    other = [Event(each.onset + 4, each.duration, "look") for each in BLOCKS]
    return [
        Setup("tap", whole, tap),
        Setup("other", whole, other),
        Setup("marked", convert(RULES, Protocol)),
    ]


@cache
def recording(person, noise):
    image, affine = scans.head(8.0)
    features = ndimage.gaussian_filter(np.random.default_rng(person).normal(size=image.shape), 0.6)
    image = np.asfortranarray(image * np.exp(0.3 * features / features.std()), np.float32)
    blob = Sphere(scans.LEFT, 20.0, 5.0)
    asked = ScanSettings(volumes=LONGEST, tr=TR, events=tuple(BLOCKS), spheres=(blob,), seed=noise)
    volumes = scan(SimulatedScanner(image, affine, asked), "run")
    return [replace(volume, volumes=None) for volume in volumes]


def once_for_each(register):
    """These heads lie still, so one registration serves a whole run."""
    found = WeakKeyDictionary()

    def first_result(corrector, volume):
        if corrector not in found:
            found[corrector] = register(corrector, volume)
        return found[corrector]

    return first_result


class Waiting(list):
    """Stands in for a thread. Its work is done when the sequence says so."""

    def submit(self, work, *arguments):
        return self.start(partial(work, *arguments))

    def start(self, work, lane=None):
        self.append((future := Future(), work))
        return future

    def do(self, which=0):
        if self:
            jobs._do(*self.pop(which % len(self)))

    def shutdown(self):
        while self:
            self.do()


class SessionMachine(RuleBasedStateMachine):
    steps = Counter()

    def __init__(self):
        super().__init__()
        self.stack = stack = ExitStack()
        self.folder = Path(stack.enter_context(tempfile.TemporaryDirectory())) / "runs"
        self.jobs = Waiting()
        self.saves = Waiting()
        self.is_full = False
        for owner, name, value in [
            (jobs.Jobs, "start", lambda _, work, lane: self.jobs.start(work)),
            (finaliser, "ThreadPoolExecutor", lambda *_: self.saves),
            (os, "pwrite", partial(self._unless_full, os.pwrite)),
            (os, "replace", partial(self._unless_full, os.replace)),
            (writer, "_RETRY", 0.01),
            # These take seconds, and the session does not depend on what they give.
            (TemplateFit, "result", lambda _: Parcellation()),
            (folder_writer, "write_derivatives", lambda *_: None),
            (finaliser, "keep_report", lambda _: None),
            (permutation, "RESAMPLES", 8),
            (mapping, "single_look_threshold", lambda *_: 3.0),
            (MotionCorrector, "_register", once_for_each(MotionCorrector._register)),
            (os, "fsync", lambda _: None),
        ]:
            stack.enter_context(mock.patch.object(owner, name, value))
        self.delay = 0.0
        self.person = 1
        self.scan = 0  # the number of the scan that is running or comes next
        self.sent = defaultdict(list)  # by run name, the volumes that were not refused
        self.people = {}
        self.is_scanning = False
        self.shifts = {}  # by run id, what the operator last asked for
        self.killed_while_full = set()
        self.out = []
        self._start_service()

    # The scanner and the stimulus computer.

    @initialize(protocols=st.lists(st.sampled_from(["tap", "tap", "other"]), max_size=2))
    def visit_so_far(self, protocols):
        for protocol in protocols:
            self.careful_scan(protocol)

    @precondition(lambda self: not self.is_full)
    @rule(protocol=PROTOCOLS)
    def careful_scan(self, protocol):
        """One with time for the background, so that it can be pooled."""
        self.new_scan(protocol, 6, ends=False)
        self._settle()
        self.volumes(PLANNED - 6)
        self.end()

    @rule(protocol=st.none() | PROTOCOLS, count=st.integers(1, LONGEST), ends=st.booleans())
    def new_scan(self, protocol, count, ends):
        self.scan += 1
        self.people[self.name] = self.person
        self.is_scanning = True
        if protocol:
            self.desk.send(RunStart(self.name, protocol=protocol))
        self.volumes(count)
        if ends:
            self.end()

    @precondition(lambda self: self.is_scanning)
    @rule(count=st.integers(1, 12))
    def volumes(self, count):
        sent = self.sent[self.name]
        for volume in recording(self.person, self.scan % 4)[len(sent) :][:count]:
            sent.append(replace(volume, run=self.name))
            self.desk.send(sent[-1])
            assert not self.desk.refused
            self.session.publish_background()

    @precondition(lambda self: self.is_scanning)
    @rule()
    def end(self):
        self.is_scanning = False
        self._ask(self.desk.send, RunEnd(self.name))

    @rule()
    def silence(self):
        self.desk.fall_silent()

    @precondition(lambda self: self.is_scanning)
    @rule(late=st.sampled_from([-4.0, 0.0, 12.0]))
    def marker(self, late):
        onset = max(len(self.sent[self.name]) * TR - late, 0.0)
        self._ask(self.desk.send, RunUpdate(self.name, [Event(onset, 8.0, "tap")]))

    @precondition(lambda self: self.is_scanning)
    @rule(total=st.sampled_from([PLANNED, LONGEST, 3 * LONGEST]))
    def extend(self, total):
        self._ask(self.desk.send, RunUpdate(self.name, [], total))

    # The operator.

    @rule(announced=st.booleans())
    def next_person(self, announced):
        if self.is_scanning:
            self.end()
        self.person = 3 - self.person
        if announced:
            self.new_visit()

    @rule()
    def new_visit(self):
        self._ask(self.session.visits.begin, "plan")

    @rule()
    def undo_visit(self):
        self._ask(self.session.undo_visit)

    @rule(which=st.integers(0, 3), protocol=PROTOCOLS)
    def new_design(self, which, protocol):
        id = self._pick(which)
        if live := self.session.runs.open.get(id):
            is_taken = self._ask(self.session.redesign, live, protocol)
        else:
            change = Change(setup=self.session.library.choose(protocol))
            is_taken = self._ask(self.session.correct, id, change)
        if is_taken:
            self.shifts[id] = 0.0

    @rule(which=st.integers(0, 3), seconds=st.sampled_from([0.0, 2.0]))
    def shift(self, which, seconds):
        id = self._pick(which)
        if self._ask(self.session.correct, id, Change(shift_s=seconds)):
            self.shifts[id] = seconds

    @rule(which=st.integers(0, 3), is_left_out=st.booleans(), is_vouched_for=st.booleans())
    def leave_out(self, which, is_left_out, is_vouched_for):
        id = self._pick(which)
        if self._ask(self.session.visits.leave_out, id, is_left_out):
            self.session.visits.vouch_for(id, is_vouched_for)
            self.session.pool_again(id)

    @rule()
    def edit_protocol(self):
        self.delay = 1.0 - self.delay
        self.session.library.named["tap"] = setups(self.delay)[0]

    # The machine.

    @rule(which=st.integers(0, 5))
    def finish_job(self, which):
        self.jobs.do(which)
        self.session.publish_background()

    @precondition(lambda self: not self.is_full)
    @rule()
    def quiet_moment(self):
        self._settle()

    @precondition(lambda self: not self.is_full)
    @rule()
    def save(self):
        self.saves.do()
        self.session.publish_background()

    @rule()
    def fill_or_free_disk(self):
        self._flush()
        self.is_full = not self.is_full
        self._flush()

    @rule()
    def kill(self):
        self.session.tick()
        self._flush()
        runs = self.session.runs
        held = [save.live for save in runs.finaliser._saves.values()]
        for live in (*runs.open.values(), *runs.closing.values(), *held):
            if self.is_full:
                self.killed_while_full.add(live.run.name)
            live.close()
        for part in (
            self.session._syncer,
            self.session.secondary,
            runs.checkpoints,
            self.desk.data,
        ):
            part.close()
        self.session.visits.store.close()
        wait_for(lambda: all(each.journal._finished for each in (*runs.open.values(), *held)))
        self.jobs.clear()
        self.saves.clear()
        if self.is_full:  # what the operator asked for may be gone, and the scan is given up
            self.shifts.clear()
            self.is_scanning = self.is_full = False
        self._start_service()

    def teardown(self):
        with self.stack:
            self.is_full = False
            if self.is_scanning and sys.exception() is None:
                self.end()
            self.desk.fall_silent()
            self._settle()
            self.desk.finish()
            if sys.exception() is None:
                self.out += self.desk.out
                self._check()

    # What must hold.

    def _check(self):
        saved = {folder.name: read_snapshot(folder) for folder in self.desk.data.saved()}
        self.steps["sequences"] += 1
        self.steps["runs"] += len(saved)
        self.steps["pooled runs"] += sum(bool(run.after) for run in saved.values())
        self.steps["runs analysed again"] += sum(run.revision > 0 for run in saved.values())
        assert not self.desk.data.unfinished()
        alerts = scans.only(self.out, Alert)
        assert not [alert for alert in alerts if alert.rule in ("failed", "recovery", "journal")]
        self._no_volume_is_lost_unsaid(saved, alerts)
        for run in saved.values():
            self._maps_are_those_of_the_journal(run, alerts)
            stops = {a.id for a in alerts if a.rule == "enough" and a.id.startswith(f"{run.id}:")}
            self.steps["stops"] += len(stops)
            assert len(stops) <= 1 or run.run in self.killed_while_full
        for folder in visit_folders(self.folder):
            visit = read_visit(folder)
            assert len({self.people[saved[r.id].run] for r in visit.runs if r.id in saved}) <= 1
            self._all_agree(folder, visit, saved)

    def _no_volume_is_lost_unsaid(self, saved, alerts):
        for name, volumes in self.sent.items():
            kept = [v.index for r in saved.values() if r.run == name for v in self._journal(r)]
            if kept != [volume.index for volume in volumes]:
                assert name in self.killed_while_full
                assert any(a.rule == "disk" and name in (a.run or a.message) for a in alerts)

    def _maps_are_those_of_the_journal(self, run, alerts):
        assert not read_summary(self.folder / run.id).series_lost
        is_refused = any(a.rule == "correction" and f"{run.id} " in a.message for a in alerts)
        if run.id in self.shifts and not is_refused:
            assert run.design.correction.shift_s == self.shifts[run.id]
        if not run.maps or run.maps["task"].state == "waiting":
            return
        unfitted = [(run.design.ran_out_s, math.inf)] if run.design.ran_out_s else []
        protocol = replace(run.protocol, volumes=len(run.rows))
        setup = Setup(None, protocol, list(run.events), correction=Correction(0, joined(unfitted)))
        volumes = self._journal(run)
        pipeline = Pipeline(volumes[0], setup)
        pipeline.plan.runs_out = math.inf
        for volume in volumes:
            list(pipeline.process(volume))
        np.testing.assert_allclose(saved_z(self.folder / run.id), pipeline.map("task").z, atol=2e-3)

    def _all_agree(self, folder, visit, saved):
        records_by_id = {record.id: record for record in visit.runs}
        assert not [record for record in visit.runs if record.state == "running"]
        for each in counted_runs(folder, visit, lambda _: None):
            run = saved[each.record.id]
            if run.run in self.killed_while_full:
                continue
            verdicts = each.record.verdict, each.summary.verdict, describe.outline(run)["verdict"]
            assert verdicts == (judge(run),) * 3
            assert (each.record.protocol, each.record.after) == (run.protocol_name, list(run.after))
            assert list(each.run.after) == list(run.after), "the console and the report differ"
            for id in run.after:
                assert not records_by_id[id].left_out
                assert saved[id].protocol_name == run.protocol_name
        for step in (step for step in visit.steps if step.state == "done"):
            counted = [r for r in visit.runs if r.step == step.name and not r.left_out]
            assert any(r.id in saved and judge(saved[r.id]).level != "failed" for r in counted)

    # Helpers.

    @property
    def name(self):
        return f"scan{self.scan}x"

    @property
    def ids(self):
        finished = (run.id for run in self.session.visits.current.runs)
        return list(dict.fromkeys([*finished, *self.session.runs.open]))

    def _pick(self, which):
        return self.ids[-1 - which % len(self.ids)] if self.ids else "none"

    def _ask(self, action, *arguments):
        """Whether it was taken. A refusal is a proper answer too."""
        with suppress(InputError):
            action(*arguments)
            self.session.publish_background()
            self.desk.refused.clear()
            return True
        return False

    def _start_service(self):
        self.out += self.desk.out if hasattr(self, "desk") else []
        plan = VisitPlan("plan", [PlannedRun("tap"), PlannedRun("other")], {})
        self.desk = Desk(
            self.folder,
            *setups(self.delay),
            default=Setup(None, convert(RULES, Protocol)),
            plans=[plan],
        )
        self.session = self.desk.session

    def _flush(self):
        runs = self.session.runs
        for live in (*runs.open.values(), *runs.unsaved.values()):
            live.run.flush()
            if not self.is_full:
                assert live.journal.flush()
        self.session.wait_for_disk()
        self.session.visits.store.flush()

    def _settle(self):
        def is_settled():
            self._flush()
            self.session.publish_background()
            runs = self.session.runs
            is_busy = self.jobs or self.saves or runs.closing or self.session.corrections.pending
            is_busy = bool(is_busy) or any(live.catch_up for live in runs.open.values())
            self.jobs.shutdown()
            self.saves.do()
            return not is_busy

        wait_for(is_settled, 600, 0.002)

    def _journal(self, run):
        reader = JournalReader(self.folder / run.id / records.FILE)
        return [volume_of(*each) for each in reader if isinstance(each[0], records.Took)]

    def _unless_full(self, write, *arguments):
        if self.is_full:
            raise OSError(errno.ENOSPC, "No space left on device")
        return write(*arguments)


def run_sequences(count, first_seed=0):
    """Threads of the disk make a sequence unrepeatable in detail, so none is shrunk."""
    chosen = settings(
        max_examples=count,
        stateful_step_count=16,
        phases=[Phase.generate],
        suppress_health_check=list(HealthCheck),
        derandomize=False,
        deadline=None,
        database=None,
    )
    run_state_machine_as_test(seed(first_seed)(lambda: SessionMachine()), settings=chosen)


if __name__ == "__main__":
    logging.disable(logging.ERROR)
    try:
        run_sequences(*map(int, sys.argv[1:]))
    finally:
        print(dict(SessionMachine.steps))
