"""The live pipeline on a recorded run."""

import shutil
import tempfile
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future
from pathlib import Path

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.anatomy.coregistration import coregistration_job
from boldstream.service.pipeline.anatomy.localiser import RunRegion, best_voxels, carry
from boldstream.service.pipeline.anatomy.results import Coregistration
from boldstream.service.pipeline.anatomy.subject import Subject, setting_file
from boldstream.service.pipeline.run import Run
from boldstream.service.pipeline.verdict import POOLED_DOUBT
from boldstream.service.plugins.installed import Plugin
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.results.folder.writer import write_results
from boldstream.service.results.pooling import earlier_runs
from boldstream.service.storage.summary import FILE, Summary, read_summary
from boldstream.streaming import Outbound, Volume


def analyze(
    volumes: Iterable[Volume],
    setup: Setup,
    out: Path,
    show: Callable[[Outbound], None],
    spm99: bool = False,
    after: Sequence[Path] = (),
    plugins: Sequence[Plugin] = (),
) -> Summary:
    """Analyse a run into ``out``. Earlier results there are replaced only once all went well.

    With ``after``, the maps are those of this run pooled with the runs in those folders.
    """
    if out.resolve() in [folder.resolve() for folder in after]:
        raise InputError(f"--out {out}: this run builds on that one; give another folder")
    if setup.protocol.decoder and not setup.decoder:
        raise InputError(
            "the protocol's decoder is trained in a visit, and analyze has none; make a model "
            "with `boldstream train`, and give it to --decoder"
        )
    replaced = _earlier_files(out)
    localised = {name: from_folder(setup, name) for name in setup.localised}
    try:
        out.mkdir(parents=True, exist_ok=True)
        staging = Path(tempfile.mkdtemp(prefix=".unfinished-", dir=out))
    except OSError as error:
        raise InputError(f"--out {out}: cannot write there ({error.strerror})") from None
    run = None
    try:
        for volume in volumes:
            run = run or Run(
                out.resolve().name, volume, setup, staging, strict=True, plugins=plugins
            )
            for result in run.process(volume):
                show(result)
            _coregister(run)
            if localised and run.brain:
                for alert in _place(run, localised):
                    show(alert)
                localised = {}
            if after and (repeat := run.as_repeat()):
                earlier = earlier_runs(after, repeat, strict=True)
                run.build_on(earlier, pooled_only=True)
                for doubt in earlier.doubts:
                    show(run.warn(POOLED_DOUBT, doubt))
                after = ()
        if run is None or run.brain is None:
            raise InputError(
                "no volume can be the reference: the recording is blank, or ends before its "
                "signal has settled"
            )
        if after:
            raise InputError("--after: this run has no map, so there is nothing to pool")
        summary = write_results(run.final_state(), "analyze", spm99)
        if clash := {path.name for path in staging.iterdir()} & _others(out, replaced):
            raise InputError(f"--out {out}: would overwrite {min(clash)}; give another folder")
        for name in replaced:
            (out / name).unlink(missing_ok=True)
        for path in sorted(staging.iterdir(), key=lambda path: path.name == FILE):
            path.replace(out / path.name)
        return summary
    finally:
        shutil.rmtree(staging)
        if run:
            run.close()


def from_folder(setup: Setup, name: str, sent: Callable[[], Subject] | None = None) -> RunRegion:
    """Choose a region's voxels in the localiser whose folder its ``drawn_on`` names."""
    if not (spec := setup.protocol.regions[name]).drawn_on:
        raise InputError(
            f"region {name!r} comes from the visit's run of {spec.localiser}, and analyze has no "
            'visit; add drawn_on = "FOLDER" to the region, with the results of that run'
        )
    return best_voxels(
        setup, name, read_snapshot(setting_file(setup, f"region {name}")), True, sent
    )


def _place(run: Run, regions: dict[str, RunRegion]) -> list[Outbound]:
    assert run.brain
    masks, doubts = {}, []
    for name, found in carry(
        regions, Image(run.brain.reference, run.affine), run.brain.mask
    ).items():
        if isinstance(found, InputError):
            raise InputError(f"region {name!r} cannot be placed: {found}")
        masks[name] = found[0]
        doubts += [f"Region {name!r} {doubt}." for doubt in found[1]]
    run.place(masks, list(masks))
    return [run.warn("localiser", doubt) for doubt in doubts]


def _coregister(run: Run) -> None:
    """Do what the service does in the background, but wait for it, and stop at a problem."""
    if run.template_fit and run.has_events:
        run.template_fit.result()
    if run.coregistration is None and run.brain and ("t1" in run.setup.files or run.setup.carried):
        epi = Image(run.brain.reference, run.affine)
        found = coregistration_job(run.setup, epi, run.brain.mask, fit=run.template_fit)()
        if found.problems:
            raise InputError(found.problems[0])
        run.await_coregistration(result := Future[Coregistration]())
        result.set_result(found)
    if run.coregistration and run.placing_due:
        run.place(run.coregistration.result().masks)


def _earlier_files(out: Path) -> set[str]:
    if not (out / FILE).exists():
        return set()
    earlier = read_summary(out)
    if earlier.source != "analyze":
        raise InputError(f"--out {out}: holds a live run, which is never overwritten; give another")
    return set(earlier.files) & {path.name for path in out.iterdir()}


def _others(out: Path, earlier: set[str]) -> set[str]:
    return {path.name for path in out.iterdir()} - earlier
