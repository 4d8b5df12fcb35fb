"""Whose study an export joins. A run stores no identity, so that comes from the scanner's files."""

import uuid
from collections import Counter
from collections.abc import Iterator
from datetime import datetime
from itertools import chain
from pathlib import Path

import numpy as np
import pydicom
from pydicom import Dataset
from pydicom.config import IGNORE
from pydicom.datadict import dictionary_VR
from pydicom.uid import generate_uid

from boldstream.algorithms.core.resampling import Image, detail_agreement, inverse, moved
from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.streaming.adapters.assembly.pieces import anonymous
from boldstream.streaming.adapters.formats import dicom
from boldstream.streaming.adapters.formats.dicom_series import describe
from boldstream.streaming.adapters.formats.tags import text, words
from boldstream.streaming.files.text import unreadable

# An object must have the first of these, even if they are empty.
_REQUIRED = (
    *("PatientName", "PatientID", "PatientBirthDate", "PatientSex", "ReferringPhysicianName"),
    *("StudyInstanceUID", "StudyDate", "StudyTime", "StudyID", "AccessionNumber"),
)
_OPTIONAL = ("IssuerOfPatientID", "StudyDescription")
_FRAME = ("FrameOfReferenceUID", "PositionReferenceIndicator", "PatientPosition")
_SAME_HEAD = 0.7  # the correlation of a slice's fine detail
_LEAST_BRAIN = 0.4  # of the largest slice; in smaller ones, any two heads can agree
_ON_GRID = 0.1  # voxels
_MOST_TRIED = 200  # files of one series whose pixels are compared


def new_study() -> Dataset:
    """Its patient's ID is random, so that an archive never takes two subjects for one."""
    code, now = uuid.uuid4().hex[:12].upper(), datetime.now()
    study = _copy(Dataset(), _REQUIRED)
    study.PatientName, study.PatientID = f"Anonymous^{code}", f"BOLDSTREAM-{code}"
    study.StudyInstanceUID, study.StudyID = generate_uid(None), code
    study.StudyDate, study.StudyTime = f"{now:%Y%m%d}", f"{now:%H%M%S}"
    study.StudyDescription = "RESEARCH fMRI"
    return study


def with_new_frame(study: Dataset) -> Dataset:
    """The study with a frame of reference that says nothing of how other series lie to ours."""
    tags = _copy(Dataset(), _FRAME)
    tags.update(study)
    tags.FrameOfReferenceUID = generate_uid(None)
    return tags


def study_like(like: Path, run: Snapshot) -> Dataset:
    """The patient and the study of a file of the run's visit, or InputError.

    One study can have several frames of reference. So the frame is included only if it comes from
    a file of the run itself, or from one that shows the head where the run has it.
    """
    ours, tried = None, Counter[str]()
    for path, file in _files(like):
        if run.study and anonymous(text(file, "StudyInstanceUID")) != run.study:
            if like.is_dir():
                continue
            break
        if run.study:
            ours = ours or _study(file)
        tried[series := text(file, "SeriesInstanceUID")] += 1
        own = run.study and run.run.startswith(describe(file, {}).run)
        if own or (tried[series] <= _MOST_TRIED and _shows_the_run(path, run)):
            ours = ours or _study(file)
            if text(file, "FrameOfReferenceUID"):
                ours.update(_copy(file, _FRAME))
            break
    if ours:
        return ours
    advice = "or leave --like out for an anonymous study"
    if run.study:
        cause = "holds no file of the visit" if like.is_dir() else "is not of the visit"
        raise InputError(
            f"--like {like}: {cause} of run {run.id!r}, but of another study; "
            f"give a DICOM file of that run, {advice}"
        )
    raise InputError(
        f"--like {like}: run {run.id!r} did not come as DICOM, so only its own images can prove "
        f"the visit, and these do not show the same slices of the same head; give the folder of "
        f"the run's DICOM files, {advice}"
    )


def _study(file: Dataset) -> Dataset:
    study = _copy(file, (*_REQUIRED, *(tag for tag in _OPTIONAL if text(file, tag))))
    if terms := file.get("SpecificCharacterSet"):
        study.SpecificCharacterSet = terms
    return study


def _copy(file: Dataset, tags: tuple[str, ...]) -> Dataset:
    """Values are kept even if they break the standard, because the archive knows them so."""
    copied = Dataset()
    for tag in tags:
        value = "\\".join(words(file, tag))
        copied.add(pydicom.DataElement(tag, dictionary_VR(tag), value, validation_mode=IGNORE))
    return copied


def _files(like: Path) -> Iterator[tuple[Path, Dataset]]:
    """A folder's DICOM headers; or one file's, and then those of its study that lie beside it."""
    if like.is_dir():
        found = _headers(like.rglob("*"))
        if (first := next(found, None)) is None:
            raise InputError(f"--like {like}: holds no DICOM file from a scanner")
        return chain([first], found)
    try:
        like.open("rb").close()
    except OSError as error:
        raise unreadable(like, error) from None
    if (first := next(_headers(iter([like])), None)) is None:
        raise InputError(f"--like {like}: not a DICOM file from a scanner")
    study = text(first[1], "StudyInstanceUID")
    beside = _headers(path for path in like.parent.glob("*") if path != like)
    return chain([first], (one for one in beside if text(one[1], "StudyInstanceUID") == study))


def _headers(paths: Iterator[Path]) -> Iterator[tuple[Path, Dataset]]:
    for path in sorted(filter(Path.is_file, paths)):
        try:
            with path.open("rb") as stream:
                if not dicom.looks_like(stream.read(132)):
                    continue
            file = pydicom.dcmread(path, stop_before_pixels=True, force=True)
        except Exception:  # a damaged file must not hide the good ones
            continue
        # An earlier export shows the run too, but may be of an anonymous study.
        if text(file, "StudyInstanceUID") and text(file, "Manufacturer") != "boldstream":
            yield path, file


def _shows_the_run(path: Path, run: Snapshot) -> bool:
    """Whether a slice of the file matches the run's own picture of the same place.

    For a run with no study, it must also be one of the run's slices.
    """
    assert run.brain
    try:
        slices = [one for piece in dicom.read(path.read_bytes())[:1] for one in piece.slices]
    except InputError:
        return False
    pictures = [Image(np.nan_to_num(run.brain.reference), run.affine)]
    pictures += [run.anatomy.t1] if run.anatomy and run.study else []
    brain = Image(run.brain.mask, run.affine)
    largest = min(
        brain.data.sum(tuple({0, 1, 2} - {axis})).max() * brain.sizes.prod() / brain.sizes[axis]
        for axis in range(3)
        if run.shape[axis] == 1 or 1 not in run.shape
    )
    for one in slices[len(slices) // 2 :: max(len(slices) // 8, 1)]:
        affine = np.eye(4)
        affine[:3] = np.column_stack([one.steps[:, :2], np.cross(*one.steps.T[:2]), one.corner])
        seen = Image(one.pixels[..., None].astype(np.float32), affine)
        voxels = moved(inverse(run.affine), points := seen.points())
        if not run.study and np.abs(voxels - voxels.round()).max() > _ON_GRID:
            return False
        inside = brain.at(points, 0) > 0
        if inside.sum() * seen.sizes[:2].prod() >= _LEAST_BRAIN * largest and any(
            detail_agreement(seen, picture.at(points), inside) >= _SAME_HEAD for picture in pictures
        ):
            return True
    return False
