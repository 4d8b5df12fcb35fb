"""When the regions that earlier runs define are chosen, and when they take effect in a run."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from dataclasses import replace
from functools import partial
from typing import Any

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.anatomy.localiser import RunRegion, best_voxels, carry
from boldstream.service.pipeline.anatomy.subject import Subject
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.setup import Setup, StoredMask
from boldstream.service.results.offline import from_folder
from boldstream.service.runtime import lower_priority
from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.state import SessionState
from boldstream.service.session.visit.visits import Visits
from boldstream.service.storage.visit_record import RegionRecord, RunRecord, VisitRecord
from boldstream.streaming import Outbound

RULE = "localiser"
_MOST_KEPT = 256  # choices; each holds a reference volume

Snapshots = Callable[[str], Snapshot]


class LocaliserWorker:
    """Chooses a region's voxels as soon as its localiser has ended, and carries them into runs.

    The regions that the operator has named are carried in the same way. Nothing here waits.
    """

    def __init__(self, visits: Visits, state: SessionState, snapshot: Snapshots) -> None:
        self._visits, self._state, self._snapshot = visits, state, snapshot
        self._visit, self._closed = visits.current.id, False
        # A choice can take long, and must not hold up the regions of a run that has begun.
        self._choosing = ThreadPoolExecutor(1, "localiser", lower_priority)
        self._carrying = ThreadPoolExecutor(1, "carrying")
        self._choices: dict[Hashable, Future[RunRegion]] = {}
        self._carried: dict[str, tuple[dict[str, Future[RunRegion]], Future[Any]]] = {}
        self._announced: tuple[Hashable, list[Setup]] = None, []
        self._told: set[tuple[Hashable, str]] = set()

    def warnings(self, library: ProtocolLibrary) -> tuple[list[str], set[str]] | None:
        """Prepare for the runs to come. Returns the new warnings, and all that still hold.

        It is None while that cannot be told.
        """
        visit, state = self._visits.current, self._state
        if state.unplaced or self._closed:
            return None
        if visit.id != self._visit and not any(run.state == "running" for run in visit.runs):
            self._visit, self._choices = visit.id, {}  # nothing of the last subject stays
        running = {run.protocol for run in visit.runs if run.state == "running"}
        coming = self.coming(library)
        occasion = self._announced[0], state.chosen
        standing: set[tuple[Hashable, str]] = set()
        known = True
        for setup in (*coming, library.default, *library.named.values()):
            is_coming = any(setup is each for each in coming)
            for name in setup.localised:
                spec = setup.protocol.regions[name]
                was_run = any(run.protocol == spec.localiser for run in visit.runs)
                if spec.localiser in running or not (is_coming or was_run):
                    continue
                if not (choice := self._choice(setup, name, visit)).done():
                    known = False
                    continue
                whose = f"Region {name!r} of {setup.name or 'the next run'}"
                remedy = f" Run {spec.localiser} {'again' if was_run else 'first'}."
                for text in _forecast(choice, "" if spec.drawn_on else remedy):
                    standing.add((occasion if is_coming else None, f"{whose} {text}"))
        if not known:
            return None
        # Each is said when it arises, and again whenever its protocol is announced or chosen.
        said = {text for _, text in self._told}
        renewed = {text for why, text in standing - self._told if why and any(occasion)}
        texts, self._told = {text for _, text in standing}, standing
        return sorted(texts - said | renewed), texts

    def coming(self, library: ProtocolLibrary) -> list[Setup]:
        """The setups that have been announced or chosen, or are next in the visit's plan."""
        due = [self._state.chosen, self._visits.message.next_protocol]
        return self._announced_setups(library) + [
            library.named[n] for n in due if n in library.named
        ]

    def poll(self, live: LiveRun) -> list[Outbound]:
        """Work towards placing a run's regions, and place them once that is done."""
        run, setup, undecided = live.run, live.run.setup, self._visits.is_undecided(live.run)
        if run.brain is None or not run.is_bold or self._closed:
            return []
        # A run that is next in line is of this sitting, and only its head is still in doubt.
        if undecided and self._state.unplaced[0].id != run.id:
            return []
        visit = self._visits.current if undecided else self._visits.visit_of(run)
        visit = visit or VisitRecord(id="", started=run.started)
        wanted = {
            n: self._choice(setup, n, visit) for n in setup.localised if not run.has_region(n)
        }
        alerts: list[Outbound] = []
        for region in visit.regions:
            if region.run == run.id:
                continue
            if region.name not in setup.protocol.regions:
                if not run.has_region(region.name):
                    wanted[region.name] = self._named(region)
            elif not undecided:
                text = f"The protocol's region {region.name!r} is used, not the one that you named."
                alerts += [] if run.alerts.has(RULE, text) else live.alert(RULE, text)
        if not wanted or not all(choice.done() for choice in wanted.values()):
            return alerts
        if run.id not in self._carried or self._carried[run.id][0] != wanted:
            chosen = {name: each.result() for name, each in wanted.items() if not each.exception()}
            epi = Image(run.brain.reference, run.affine)
            job = self._carrying.submit(carry, chosen, epi, run.brain.mask)
            self._carried = dict([*list(self._carried.items())[-3:], (run.id, (wanted, job))])
        if not (job := self._carried[run.id][1]).done():
            return alerts
        results = {
            n: c.exception() or job.exception() or job.result()[n] for n, c in wanted.items()
        }
        # A region that was carried has proved the head to be the same. A failure proves nothing.
        if undecided and any(isinstance(each, BaseException) for each in results.values()):
            return alerts
        del self._carried[run.id]
        masks: dict[str, StoredMask] = {}
        for name, found in results.items():
            if isinstance(found, BaseException):
                instead = " The whole brain is searched instead." * (name in setup.search)
                texts = [f"is left out: {_cause(found)}.{instead}"]
            else:
                masks[name], texts = found[0], [f"{doubt}." for doubt in found[1]]
            alerts += [a for text in texts for a in live.alert(RULE, f"Region {name!r} {text}")]
        live.place(masks, list(wanted))
        return alerts

    def close(self) -> None:
        self._closed = True
        for thread in (self._choosing, self._carrying):
            thread.shutdown(wait=False, cancel_futures=True)

    def _announced_setups(self, library: ProtocolLibrary) -> list[Setup]:
        announced = self._state.announced
        if (key := tuple((name, each.at) for name, each in announced.items())) != self._announced[
            0
        ]:
            self._announced = key, []
            for each in announced.values():
                with suppress(InputError):  # its run will report that
                    if each.start.protocol or each.start.setup or not self._visits.current.steps:
                        setup = library.announced(each.start, None, self._state.chosen)
                        self._announced[1].append(setup)
        return self._announced[1]

    def _choice(self, setup: Setup, name: str, visit: VisitRecord) -> Future[RunRegion]:
        """The choice of a region's voxels, which is made again when anything in it changes."""
        regions = setup.protocol.regions
        spec = regions[name]
        within = regions.get(spec.within or "")
        t1 = (visit.t1 or visit.new_t1) if within and within.space != "scanner" else None
        sent = self._visits.t1s.subject(t1) if t1 else None
        mask = setup.masks.get(spec.within or "")
        key = repr((spec, within, mask and mask.affine, setup.protocol.anatomy, setup.files))
        ended = [run for run in visit.runs if run.state != "running" and not run.left_out]
        runs = [r for r in ended if r.protocol == spec.localiser and r.has_reference]
        facts = visit.id, t1 and t1.file, tuple((run.id, run.minutes) for run in runs)

        def job() -> Callable[[], RunRegion]:
            if spec.drawn_on:
                return lambda: from_folder(setup, name, sent)
            records = [RunRecord(id=r.id, started=r.started, fault=r.fault) for r in runs]
            return partial(_from_visit, setup, name, records, self._snapshot, sent)

        return self._once((key, mask and mask.bits, facts), job)

    def _named(self, region: RegionRecord) -> Future[RunRegion]:
        def read() -> RunRegion:
            run = snapshot_of(self._snapshot, region.run, region.started)
            assert run.brain
            mask = region.mask.on_grid(run.shape, run.affine)
            return RunRegion(run.id, Image(run.brain.reference, run.affine), mask)

        key = region.run, region.started, repr(region.mask)
        return self._once(key, lambda: read)

    def _once(self, key: Hashable, job: Callable[[], Callable[[], RunRegion]]) -> Future[RunRegion]:
        if key not in self._choices:
            if len(self._choices) >= _MOST_KEPT:
                del self._choices[next(iter(self._choices))]
            self._choices[key] = self._choosing.submit(job())
        return self._choices[key]


def _from_visit(
    setup: Setup,
    name: str,
    records: Sequence[RunRecord],
    snapshot: Snapshots,
    sent: Callable[[], Subject] | None,
) -> RunRegion:
    """Choose from the latest of these runs that got as far as a map."""
    for record in reversed(records):
        run = snapshot_of(snapshot, record.id, record.started)
        if any(found.state != "waiting" for found in run.maps.values()):
            pooled = set(run.after) <= {each.id for each in records}
            region = best_voxels(setup, name, run, pooled, sent)
            spoiled = [f"may be wrong: the localiser {run.id} was spoiled"] * bool(record.fault)
            return replace(region, doubts=region.doubts + spoiled)
    localiser = setup.protocol.regions[name].localiser
    raise InputError(f"this visit has no map from its localiser, the protocol {localiser}")


def snapshot_of(snapshot: Snapshots, id: str, started: str) -> Snapshot:
    with suppress(InputError, OSError):
        if (run := snapshot(id)).started == started:
            return run
    raise InputError(f"the folder of run {id} is gone, or cannot be read")


def _forecast(choice: Future[RunRegion], remedy: str) -> list[str]:
    if error := choice.exception():
        return [f"cannot be placed: {_cause(error)}.{remedy}"]
    return [f"{doubt}." for doubt in choice.result().doubts]


def _cause(error: BaseException) -> str:
    return str(error) or type(error).__name__
