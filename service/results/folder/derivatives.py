"""What is worked out from a run's saved files: detectors' maps, connectivity and the report."""

import logging
from collections.abc import Iterator
from contextlib import contextmanager
from pathlib import Path

import msgspec

from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.results.report.page import render
from boldstream.service.results.secondary.connectivity import connectivity
from boldstream.service.results.secondary.detectors import DetectorRunner, filtered_z
from boldstream.service.storage import layout
from boldstream.service.storage.nifti import write_image
from boldstream.service.storage.summary import DetectorSummary, Summary

log = logging.getLogger(__name__)


def write_derivatives(folder: Path, run: Snapshot, summary: Summary, spm99: bool) -> None:
    """Write the detectors' maps, the connectivity and the report, and add them to ``summary``."""
    network = None
    for name in summary.contrasts:
        with _logging_failure(summary, "detectors' maps"):
            _write_detectors(folder, summary, run, name, spm99)
    with _logging_failure(summary, "connectivity"):
        if network := connectivity(run):
            (folder / layout.CONNECTIVITY).write_bytes(msgspec.json.encode(network))
    if not run.protocol.connectivity.regions:  # a report shows it only if it was asked for
        network = None
    with _logging_failure(summary, "report"):
        (folder / layout.REPORT).write_text(render(run, summary, network), encoding="utf-8")


@contextmanager
def _logging_failure(summary: Summary, what: str) -> Iterator[None]:
    """Log a failure and go on, so that a live run is saved even if a derivative fails."""
    try:
        yield
    except Exception as error:
        if isinstance(error, OSError) or summary.source != "serve":
            raise
        log.exception("could not write the %s of run %r", what, summary.run)


def _write_detectors(folder: Path, summary: Summary, run: Snapshot, name: str, spm99: bool) -> None:
    if run.brain is None:
        return
    contrast, image, z = summary.contrasts[name], run.brain.lattice.image, None
    if spm99 and (filtered := filtered_z(run, name)):
        z, contrast.spm99_dof = filtered
        write_image(folder / layout.z_file(f"{contrast.file}_desc-spm99"), image(z), run.affine)
    for detector in run.protocol.detection.detectors:
        found = DetectorRunner(detector, name).finding(run, z)
        contrast.detectors[detector] = DetectorSummary(int(found.active.sum()), found.note)
        mask = layout.mask_file(contrast.file, detector)
        write_image(folder / mask, image(found.active), run.affine)
        if found.membership is not None:
            fuzzy = mask.replace("_mask.nii", "_probseg.nii")
            write_image(folder / fuzzy, image(found.membership), run.affine)
