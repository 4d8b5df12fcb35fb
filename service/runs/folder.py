"""Writing a run's results into its folder."""

from collections.abc import Iterable
from concurrent.futures import wait
from pathlib import Path

import msgspec

from boldstream.service.runs import tables
from boldstream.service.runs.confounds import write_confounds
from boldstream.service.runs.extras import write_extras
from boldstream.service.runs.layout import (
    ALERTS,
    BRAIN,
    CONFOUNDS,
    EVENTS,
    LIVE,
    REFERENCE,
    SEARCH,
    T1,
    TIMELINE,
    TSNR,
    mask_file,
    region_file,
    stat_file,
    z_file,
)
from boldstream.service.runs.names import file_names
from boldstream.service.runs.nifti import write_image
from boldstream.service.runs.run import Run
from boldstream.service.runs.summary import FORMAT, ContrastSummary, Summary, versions
from boldstream.streaming import Alert, Map

_SURVEY_WAIT = 45.0  # seconds, for a run that was shorter than its registration


def write_alerts(folder: Path, alerts: Iterable[Alert]) -> None:
    (folder / f".{ALERTS}").write_bytes(msgspec.json.Encoder().encode_lines(alerts))
    (folder / f".{ALERTS}").replace(folder / ALERTS)


def write_results(run: Run, source: str, spm99: bool = False) -> Summary:
    """Write everything, run.json last. The p-values take about a second for each contrast."""
    pipeline, geometry, folder = run.pipeline, run.pipeline.geometry, run.folder
    if run.series:
        run.series.flush()
    write_confounds(folder / CONFOUNDS, run)
    tables.write_live(folder / LIVE, run.rows)
    tables.write_events(folder / EVENTS, pipeline.plan.events)
    (folder / TIMELINE).write_bytes(msgspec.json.Encoder().encode_lines(run.rows))
    write_alerts(folder, run.alerts)
    regions: dict[str, str] = {}
    wait([run.survey] if run.survey else [], _SURVEY_WAIT)
    if anatomy := run.anatomy:
        write_image(folder / T1, anatomy.t1.data, anatomy.t1.affine)
    if (analysis := pipeline.analysis) and run.brain and run.series:
        regions = file_names(name for name, inside in analysis.regions.items() if inside.any())
        images = {REFERENCE: run.brain.reference, BRAIN: run.brain.mask, TSNR: run.tsnr()}
        images[SEARCH] = None if analysis.search is None else analysis.image(analysis.search)
        images |= {region_file(f): analysis.image(analysis.regions[n]) for n, f in regions.items()}
        for file, image in images.items():
            if image is not None:
                write_image(folder / file, image, geometry.affine)

    files = file_names(c.name for c in pipeline.contrasts if pipeline.has_maps)
    contrasts = {
        name: _write_contrast(run, pipeline.map(name, final=True), folder, file)
        for name, file in files.items()
    }
    summary = Summary(
        format_version=FORMAT,
        run=run.name,
        source=source,
        started=run.started,
        ended_by=run.ended_by or "end",
        protocol=pipeline.setup.name,
        series=geometry.series,
        shape=geometry.shape,
        affine=geometry.affine.tolist(),
        tr=geometry.tr,
        slice_times=geometry.slice_times,
        volumes=len(run.rows),
        fitted=analysis.model.fitted if analysis else 0,
        planned=pipeline.plan.volumes,
        reference_index=pipeline.reference_index,
        contrasts=contrasts,
        regions=regions,
        slice_axis=geometry.slice_axis,
        events=pipeline.plan.events,
        series_lost=sorted(run.series.lost) if run.series else [],
        settings=msgspec.to_builtins(pipeline.protocol),
        versions=versions(),
        study=geometry.study,
        searched=analysis is not None and analysis.search is not None,
        t1_agreement=anatomy.agreement if anatomy else None,
    )
    write_extras(folder, summary, spm99)
    summary.write(folder)
    return summary


def _write_contrast(run: Run, final: Map, folder: Path, file: str) -> ContrastSummary:
    write_image(folder / z_file(file), final.z, final.affine)
    write_image(folder / mask_file(file, "confirmed"), final.confirmed_mask, final.affine)
    write_image(folder / mask_file(file, "provisional"), final.provisional_mask, final.affine)
    regions = run.anatomy.located(final.regions) if run.anatomy else final.regions
    tables.write_regions(folder / f"contrast-{file}_regions.tsv", regions)
    if analysis := run.pipeline.analysis:
        change = analysis.model.percent_change(analysis.mapper.contrasts[final.contrast])
        if change is not None and (effect := analysis.effect(final.contrast)):
            for name, values in zip(("psc", "effect", "variance"), (change, *effect), strict=True):
                write_image(folder / stat_file(file, name), analysis.image(values), final.affine)
    return ContrastSummary(
        file,
        run.pipeline.setup.protocol.contrasts.get(final.contrast, "task"),
        final.state,
        final.confirmed,
        final.provisional,
        final.threshold,
        final.provisional_threshold,
        final.dof,
        regions,
    )
