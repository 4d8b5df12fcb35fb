"""Writing a run's results into its folder."""

from collections.abc import Iterable
from concurrent.futures import wait
from pathlib import Path

import msgspec
import numpy as np

from boldstream.service.pipeline.anatomy.names import Parcellation
from boldstream.service.pipeline.anatomy.results import Anatomy
from boldstream.service.pipeline.snapshot import FinalContrast, FinalState
from boldstream.service.pipeline.verdict import judge
from boldstream.service.results.folder import tables
from boldstream.service.results.folder.atlas_files import write_parcellation
from boldstream.service.results.folder.confounds import write_confounds
from boldstream.service.results.folder.derivatives import write_derivatives
from boldstream.service.results.folder.feedback_files import write_feedback
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.storage.layout import (
    ALERTS,
    BRAIN,
    CONFOUNDS,
    EVENTS,
    LIVE,
    POOLED,
    REFERENCE,
    SEARCH,
    T1,
    TIMELINE,
    TSNR,
    file_names,
    mask_file,
    region_file,
    stat_file,
    z_file,
)
from boldstream.service.storage.nifti import write_image
from boldstream.service.storage.summary import FORMAT, ContrastSummary, Summary, versions
from boldstream.streaming import Alert
from boldstream.streaming.files.atomic import write_whole

_COREGISTRATION_WAIT = 45.0  # seconds, for a run that was shorter than its registration


def write_alerts(folder: Path, alerts: Iterable[Alert]) -> None:
    write_whole(folder / ALERTS, msgspec.json.Encoder().encode_lines(alerts))


def write_results(final: FinalState, source: str, spm99: bool = False) -> Summary:
    """Write everything, run.json last. The p-values take about a second for each contrast."""
    run, folder, anatomy = final.run, final.folder, None
    if final.series:
        final.series.flush()
    write_confounds(folder / CONFOUNDS, final)
    tables.write_live(folder / LIVE, run.rows)
    tables.write_events(folder / EVENTS, run.events)
    (folder / TIMELINE).write_bytes(msgspec.json.Encoder().encode_lines(run.rows))
    write_alerts(folder, run.alerts)
    if final.feedback:
        write_feedback(folder, final.feedback)
    fit = final.template_fit
    parcellation = fit.result() if fit and final.contrasts else Parcellation()
    if final.coregistration and wait([final.coregistration], _COREGISTRATION_WAIT).done:
        anatomy = final.coregistration.result().anatomy
        parcellation = final.coregistration.result().parcellation or parcellation
    if anatomy:
        write_image(folder / T1, anatomy.t1.data, anatomy.t1.affine)
    regions = file_names(name for name, voxels in run.regions.items() if len(voxels))
    if run.brain:
        images = {REFERENCE: run.brain.reference, BRAIN: run.brain.mask, TSNR: run.tsnr()}
        images[SEARCH] = final.search
        for name, file in regions.items():
            inside = np.isin(np.arange(run.brain.lattice.count), run.regions[name])
            images[region_file(file)] = run.brain.lattice.image(inside)
        for file, image in images.items():
            if image is not None:
                write_image(folder / file, image, run.affine)

    files = file_names([*final.contrasts, *(name + POOLED for name in final.pooled)])
    contrasts, pooled = (
        {
            name: _write_contrast(final, each, files[name + suffix], anatomy, parcellation)
            for name, each in group.items()
        }
        for group, suffix in ((final.contrasts, ""), (final.pooled, POOLED))
    )
    summary = Summary(
        format_version=FORMAT,
        run=run.run,
        source=source,
        started=run.started,
        ended_by=run.ended_by or "end",
        protocol=run.protocol_name,
        series=run.series_name,
        shape=run.shape,
        affine=run.affine.tolist(),
        tr=run.tr,
        slice_times=run.slice_times,
        volumes=len(run.rows),
        fitted=sum(quality.fitted for quality in final.quality.values()),
        planned=run.planned,
        reference_index=run.brain.reference_index if run.brain else None,
        contrasts=contrasts,
        regions=regions,
        slice_axis=run.slice_axis,
        events=list(run.events),
        series_lost=sorted(final.series.lost) if final.series else [],
        settings=msgspec.to_builtins(run.protocol),
        versions=versions(),
        study=run.study,
        searched=final.search is not None,
        t1_agreement=anatomy.agreement if anatomy else None,
        kind=run.kind,
        confounds=list(run.confounds.columns),
        laterality={
            n: c.whole_brain.index if c.whole_brain else None for n, c in contrasts.items()
        },
        after=list(run.after),
        pooled=pooled,
        revision=run.revision,
        alpha_left=run.alpha_left,
        response=run.response,
        design=run.design,
        sides=run.sides,
        names=write_parcellation(
            folder, parcellation, any(c.confirmed for c in (*contrasts.values(), *pooled.values()))
        ),
    )
    saved = read_snapshot(folder, summary)
    summary.verdict = judge(saved)
    write_derivatives(folder, saved, summary, spm99)
    summary.write(folder)
    return summary


def _write_contrast(
    final: FinalState,
    contrast: FinalContrast,
    file: str,
    anatomy: Anatomy | None,
    parcellation: Parcellation,
) -> ContrastSummary:
    folder, found = final.folder, parcellation.named(contrast.map())
    write_image(folder / z_file(file), found.z, found.affine)
    write_image(folder / mask_file(file, "confirmed"), found.confirmed_mask, found.affine)
    write_image(folder / mask_file(file, "core"), found.core_mask, found.affine)
    write_image(folder / mask_file(file, "provisional"), found.provisional_mask, found.affine)
    write_image(folder / mask_file(file, "ruledout"), found.ruled_out_mask, found.affine)
    for statistic, image in contrast.images.items():
        write_image(folder / stat_file(file, statistic), image, found.affine)
    regions = anatomy.located(found.regions) if anatomy else found.regions
    tables.write_regions(folder / f"contrast-{file}_regions.tsv", regions)
    laterality = parcellation.laterality(found)
    tables.write_laterality(folder / f"contrast-{file}_laterality.tsv", laterality)
    return ContrastSummary(
        file,
        final.run.protocol.contrasts.get(found.contrast, "task"),
        found.state,
        found.confirmed,
        found.provisional,
        found.threshold,
        found.provisional_threshold,
        found.dof,
        regions,
        ruled_out=found.ruled_out,
        laterality=laterality,
        core=int(np.count_nonzero(found.core_mask)),
        typical_percent=found.typical_percent,
    )
