"""Atlas files, and the folders that they are built from."""

import zipfile
import zlib
from collections.abc import Callable, Sequence
from pathlib import Path

import numpy as np

from boldstream.algorithms.anatomy.atlas import MAX_STRUCTURES, Atlas, Example, Space
from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.errors import InputError
from boldstream.service.protocols.structures import STRUCTURES
from boldstream.streaming.files.atomic import replacing
from boldstream.streaming.files.images import read_image
from boldstream.streaming.files.text import unreadable

FORMAT = 1
_MOST_BYTES = 2**30


def read_subject(folder: Path) -> tuple[Image, Image]:
    """A skull-stripped brain and its labels."""
    found = []
    for stem in ("brain", "labels"):
        paths = (folder / f"{stem}.nii{ending}" for ending in (".gz", ""))
        if (path := next((each for each in paths if each.exists()), None)) is None:
            raise InputError(f"{folder}: has no {stem}.nii.gz; give a folder for each subject")
        data, affine = read_image(path)
        found.append(Image(np.nan_to_num(data.astype(np.float32)), affine))
    brain, labels = found
    numbers = np.unique(labels.data)
    if (numbers % 1).any() or numbers[0] < 0 or len(numbers) < 2:
        raise InputError(f"{path}: labels must be whole numbers from 1, on a background of 0")
    if len(numbers) > MAX_STRUCTURES + 1:  # a whole FreeSurfer segmentation
        deep = np.isin(labels.data, list(STRUCTURES.values()))
        labels = Image(labels.data * deep, labels.affine)
    if not labels.data.any() or np.mean(brain.at(labels.places()) > 0) < 0.9:
        raise InputError(f"{path}: no labels of deep structures lie within the brain beside it")
    return brain, labels


def bring(folder: Path, space: Space) -> Example:
    brain, labels = read_subject(folder)
    try:
        return Example.of(space, brain, labels)
    except InputError as error:
        raise InputError(f"{folder}: {error}") from None


def build(folders: Sequence[Path], advance: Callable[[int], None]) -> Atlas:
    """Build an atlas in the space of the first subject."""
    for folder in folders[1:]:  # find a bad one now, and not after minutes
        read_subject(folder)
    space, examples = Space.of(*read_subject(folders[0])), []
    for folder in folders:
        examples.append(bring(folder, space))
        advance(len(examples))
    return Atlas.learn(space, examples)


def write_atlas(path: Path, atlas: Atlas) -> None:
    whole, middle = atlas.space.whole, atlas.space.middle
    with replacing(path) as draft, draft.open("wb") as file:
        np.savez_compressed(
            file,
            format=FORMAT,
            whole=whole.data,
            whole_affine=whole.affine,
            middle=middle.data,
            middle_affine=middle.affine,
            numbers=atlas.numbers,
            templates=atlas.templates,
            cuts=atlas.cuts,
        )


def read_atlas(path: Path) -> Atlas:
    try:
        with zipfile.ZipFile(path) as archive:
            if sum(entry.file_size for entry in archive.infolist()) > _MOST_BYTES:
                raise ValueError
        with np.load(path) as stored:
            if (found := int(stored["format"])) > FORMAT:
                raise InputError(f"{path}: written in format {found} by a later release; upgrade")
            images = (Image(stored[n], stored[f"{n}_affine"]) for n in ("whole", "middle"))
            numbers = stored["numbers"].tolist()
            return Atlas(Space(*images), numbers, stored["templates"], stored["cuts"])
    except InputError:
        raise
    except OSError as error:
        raise unreadable(path, error) from None
    except (zipfile.BadZipFile, zlib.error, KeyError, ValueError, TypeError, EOFError):
        raise InputError(f"{path}: not an atlas; make one with `boldstream atlas build`") from None
