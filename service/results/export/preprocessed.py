"""An exported run after motion correction, with its confounds, named as fMRIPrep names them."""

import json
import tempfile
from collections.abc import Collection, Iterator, Mapping
from contextlib import closing
from itertools import takewhile
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.preprocessing.preprocessor import gain_for
from boldstream.service.inputs.recording import Recording, open_recording
from boldstream.service.pipeline.run import Run
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.folder.confounds import write_confounds
from boldstream.service.storage import layout
from boldstream.service.storage.nifti import write_image, write_series
from boldstream.streaming import Volume

_COLUMNS = {
    "std_dvars": {"Description": "DVARS divided by its expected value (Nichols 2017)."},
    "non_steady_state": {"Description": "1 before the signal had settled."},
    "censored": {"Description": "1 for a volume that boldstream's model leaves out."},
    "usable": {"Description": "1 for a fitted volume with little motion and no faulty slice."},
}


def write_preprocessed(
    image: Path, stem: Path, setup: Setup, arrived: Collection[int], sidecar: Mapping[str, Any]
) -> None:
    """Write the files whose names begin with ``stem``, from the exported ``image``.

    The figures are worked out again, because a journal may be all that is left of a run.
    """
    recording = open_recording(image, sidecar["RepetitionTime"])
    first = next(recording.volumes("export"))
    with (
        tempfile.TemporaryDirectory(dir=image.parent, prefix=".unfinished-") as scratch,
        closing(Run("", first, replace(setup, events=None), Path(scratch))) as run,
    ):
        for volume in recording.volumes(first.run):
            if volume.index in arrived:
                list(run.process(volume))
                run.flush()  # the aligned series drops rows if it falls behind
        if run.brain is None:
            raise InputError("it is blank, or ends before its signal has settled")
        if run.brain.series.lost:
            raise InputError("the disk is full")
        stem.parent.mkdir(parents=True, exist_ok=True)
        write_confounds(Path(f"{stem}_{layout.CONFOUNDS}"), run.final_state(), fill=True)
        write_image(Path(f"{stem}_{layout.BRAIN}"), run.brain.mask, first.affine)
        corrected = (v for v in _corrected(run, recording, first) if v.index in arrived)
        path = Path(f"{stem}_desc-preproc_bold.nii.gz")
        write_series(path, corrected, first, len(recording), first.tr, as_stored=False)
    about = {**sidecar, "SkullStripped": True, "SliceTimingCorrected": False}
    for name, fields in (("preproc_bold", about), ("confounds_timeseries", _COLUMNS)):
        Path(f"{stem}_desc-{name}.json").write_text(json.dumps(fields, indent=2) + "\n")


def _corrected(run: Run, recording: Recording, first: Volume) -> Iterator[Volume]:
    """The brain's voxels in the scanner's units."""
    brain = run.brain
    assert brain
    scaled = replace(first, slope=1 / gain_for(brain.lattice.take(brain.reference)), intercept=0.0)
    # The stored series begins at the reference.
    for early in takewhile(lambda v: v.index < brain.reference_index, recording.volumes(first.run)):
        yield replace(scaled, index=early.index, data=run.align(early))
    for index in range(brain.reference_index, len(recording)):
        yield replace(scaled, index=index, data=brain.lattice.image(brain.series.volume(index)))
