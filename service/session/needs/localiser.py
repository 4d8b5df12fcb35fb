"""When the regions that earlier runs define are chosen, and when they take effect in a run."""

from collections.abc import Callable, Hashable, Sequence
from concurrent.futures import Future
from dataclasses import replace
from functools import partial

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.anatomy.localiser import RunRegion, best_voxels, carry
from boldstream.service.pipeline.anatomy.subject import Subject
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.protocols.setup import Setup, StoredMask
from boldstream.service.results.offline import from_folder
from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.needs.need import Need, Results, Surroundings
from boldstream.service.storage.visit_record import RegionRecord, RunRecord, VisitRecord
from boldstream.streaming import Outbound

RULE = "localiser"


class RegionsNeed(Need):
    """Chooses a region's voxels as soon as its localiser has ended, and carries them into runs.

    The regions that the operator has named are carried in the same way.
    """

    rule = RULE

    def __init__(self, around: Surroundings) -> None:
        super().__init__(around)
        self._visits = around.visits
        self._state = around.state
        self._jobs = around.jobs
        self._told: set[tuple[Hashable, str]] = set()

    def for_visit(self) -> Results:
        visit = self._visits.current
        library = self._around.library
        if self._state.unplaced:
            return []
        running = {run.protocol for run in visit.runs if run.state == "running"}
        coming = self._around.coming()
        occasion = self._around.announcements, self._state.chosen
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
            return []
        # Each is said when it arises, and again whenever its protocol is announced or chosen.
        renewed = {text for why, text in standing - self._told if why and any(occasion)}
        self._told = standing
        self._around.alerts.standing(RULE, {text for _, text in standing}, again=renewed)
        return []

    def for_run(self, live: LiveRun) -> Results:
        """Work towards placing a run's regions, and place them once that is done."""
        run, setup, undecided = live.run, live.run.setup, self._visits.is_undecided(live.run)
        if run.brain is None or not run.is_bold:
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
        chosen = {name: each.result() for name, each in wanted.items() if not each.exception()}
        work = partial(carry, chosen, Image(run.brain.reference, run.affine), run.brain.mask)
        if not (job := self._jobs.want((run.id, *wanted.items()), work, "urgent")).done():
            return alerts
        results = {
            n: c.exception() or job.exception() or job.result()[n] for n, c in wanted.items()
        }
        # A region that was carried has proved the head to be the same. A failure proves nothing.
        if undecided and any(isinstance(each, BaseException) for each in results.values()):
            return alerts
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
        facts = visit.id, t1 and t1.file, tuple((r.id, r.minutes, r.revision) for r in runs)
        records = [RunRecord(id=r.id, started=r.started, fault=r.fault or r.doubt) for r in runs]
        work = partial(_from_visit, setup, name, records, self._around.snapshot_of, sent)
        if spec.drawn_on:
            work = partial(from_folder, setup, name, sent)
        return self._jobs.want((key, mask and mask.bits, facts), work, "slow", keep=True)

    def _named(self, region: RegionRecord) -> Future[RunRegion]:
        def read() -> RunRegion:
            run = self._around.snapshot_of(region.run, region.started)
            assert run.brain
            mask = region.mask.on_grid(run.shape, run.affine)
            return RunRegion(run.id, Image(run.brain.reference, run.affine), mask)

        key = region.run, region.started, repr(region.mask)
        return self._jobs.want(key, read, "urgent", keep=True)


def _from_visit(
    setup: Setup,
    name: str,
    records: Sequence[RunRecord],
    snapshot_of: Callable[[str, str], Snapshot],
    sent: Callable[[], Subject] | None,
) -> RunRegion:
    """Choose from the latest of these runs that got as far as a map."""
    for record in reversed(records):
        run = snapshot_of(record.id, record.started)
        if any(found.state != "waiting" for found in run.maps.values()):
            pooled = set(run.after) <= {each.id for each in records}
            region = best_voxels(setup, name, run, pooled, sent)
            spoiled = [f"may be wrong: the localiser {run.id} was spoiled"] * bool(record.fault)
            return replace(region, doubts=region.doubts + spoiled)
    localiser = setup.protocol.regions[name].localiser
    raise InputError(f"this visit has no map from its localiser, the protocol {localiser}")


def _forecast(choice: Future[RunRegion], remedy: str) -> list[str]:
    if error := choice.exception():
        return [f"cannot be placed: {_cause(error)}.{remedy}"]
    return [f"{doubt}." for doubt in choice.result().doubts]


def _cause(error: BaseException) -> str:
    return str(error) or type(error).__name__
