"""Writing a run's results into its folder."""

from pathlib import Path
from typing import Any

import msgspec
import nibabel as nib
import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.arrays import F64
from boldstream.service.runs import tables
from boldstream.service.runs.names import file_names
from boldstream.service.runs.run import Run
from boldstream.service.runs.summary import FORMAT, ContrastSummary, Summary, versions
from boldstream.streaming import Map

REFERENCE = "boldref.nii.gz"
BRAIN = "desc-brain_mask.nii.gz"
CONFOUNDS = "desc-confounds_timeseries.tsv"
LIVE = "desc-live_timeseries.tsv"
EVENTS = "desc-modelled_events.tsv"
ALERTS = "alerts.jsonl"


def z_file(contrast: str) -> str:
    return f"contrast-{contrast}_stat-z_statmap.nii.gz"


def mask_file(contrast: str, description: str) -> str:
    return f"contrast-{contrast}_desc-{description}_mask.nii.gz"


def write_image(path: Path, values: NDArray[Any], affine: F64) -> None:
    image = nib.Nifti1Image(values.view(np.uint8) if values.dtype == bool else values, affine)
    image.set_sform(affine, "scanner")
    image.set_qform(affine, "scanner")
    image.header.set_xyzt_units("mm", "sec")
    image.to_filename(path)


def write_results(run: Run, folder: Path, source: str, ended_by: str) -> Summary:
    """Write everything, run.json last. The p-values take about a second for each contrast."""
    pipeline, geometry = run.pipeline, run.pipeline.geometry
    tables.write_confounds(folder / CONFOUNDS, run)
    tables.write_live(folder / LIVE, run)
    columns = ("onset", "duration", "trial_type", "amplitude")
    events = ({c: getattr(event, c) for c in columns} for event in pipeline.plan.events)
    tables.write_table(folder / EVENTS, columns, events)
    (folder / ALERTS).write_bytes(msgspec.json.Encoder().encode_lines(run.alerts))
    if analysis := pipeline.analysis:
        turn_back = geometry.inner.turn_back
        write_image(folder / REFERENCE, turn_back(analysis.reference), geometry.affine)
        write_image(folder / BRAIN, turn_back(analysis.lattice.mask), geometry.affine)
        if analysis.search is not None:
            search = analysis.image(analysis.search)
            write_image(folder / "desc-search_mask.nii.gz", search, geometry.affine)

    files = file_names(c.name for c in pipeline.contrasts if pipeline.has_maps)
    contrasts = {
        name: _write_contrast(run, pipeline.map(name, final=True), folder, file)
        for name, file in files.items()
    }
    summary = Summary(
        format_version=FORMAT,
        run=run.name,
        source=source,
        started=run.started.isoformat(timespec="seconds"),
        ended_by=ended_by,
        protocol=pipeline.setup.name,
        series=geometry.series,
        shape=geometry.shape,
        affine=geometry.affine.tolist(),
        tr=geometry.tr,
        slice_times=geometry.slice_times,
        volumes=len(run.published),
        fitted=analysis.model.fitted if analysis else 0,
        planned=pipeline.plan.volumes,
        reference_index=pipeline.reference_index,
        contrasts=contrasts,
        settings=msgspec.to_builtins(pipeline.setup.protocol),
        versions=versions(),
    )
    summary.write(folder)
    return summary


def _write_contrast(run: Run, final: Map, folder: Path, file: str) -> ContrastSummary:
    write_image(folder / z_file(file), final.z, final.affine)
    write_image(folder / mask_file(file, "confirmed"), final.confirmed_mask, final.affine)
    write_image(folder / mask_file(file, "provisional"), final.provisional_mask, final.affine)
    tables.write_regions(folder / f"contrast-{file}_regions.tsv", final.regions)
    if analysis := run.pipeline.analysis:
        change = analysis.model.percent_change(analysis.mapper.contrasts[final.contrast])
        if change is not None:
            path = folder / f"contrast-{file}_stat-psc_statmap.nii.gz"
            write_image(path, analysis.image(change), final.affine)
    return ContrastSummary(
        file,
        run.pipeline.setup.protocol.contrasts.get(final.contrast, "task"),
        final.state,
        final.confirmed,
        final.provisional,
        final.threshold,
        final.provisional_threshold,
        final.dof,
        final.regions,
    )
