"""Small simulated runs for tests."""

import csv
import json
from functools import cache

import nibabel as nib
import numpy as np

from boldstream.algorithms.simulation import ScanSettings, SimulatedScanner, Sphere, prepare_head
from boldstream.service.pipeline import Pipeline
from boldstream.service.protocols.setup import Setup
from boldstream.service.validation.example import example_epi, scan
from boldstream.streaming import Event, Map, Quality

EVENTS = tuple(Event(10 + 32 * n, 16, ("tap", "look")[n % 2]) for n in range(5))
LEFT = (-30.0, 0.0, 0.0)


@cache
def head(voxel_size=5.0):
    """A head centred on the origin."""
    image, affine = prepare_head(*example_epi(), voxel_size=voxel_size)
    affine[:3, 3] -= nib.affines.apply_affine(affine, (np.array(image.shape) - 1) / 2)
    return image, affine


def scanner(**settings):
    """By default 80 volumes, with one blob on the left."""
    defaults = {"volumes": 80, "events": EVENTS, "spheres": (Sphere(LEFT, 13.0, 4.0),)}
    return SimulatedScanner(*head(), ScanSettings(**defaults | {"noise": 1.0} | settings))


@cache
def _volumes(run, settings):
    return tuple(scan(scanner(**dict(settings)), run))


def volumes(run="run", **settings):
    return list(_volumes(run, tuple(settings.items())))


def results(messages, setup=None, **options):
    """The pipeline, and its maps and quality figures."""
    pipeline = Pipeline(messages[0], setup or Setup(events=list(EVENTS)), **options)
    out = [result for volume in messages for result in pipeline.process(volume)]
    return pipeline, only(out, Map), only(out, Quality)


def only(messages, kind):
    return [message for message in messages if isinstance(message, kind)]


def save(folder, messages, events=EVENTS):
    """Write bold.nii with its sidecar, and events.tsv; return both paths."""
    data = np.stack([volume.data for volume in messages], axis=-1)
    nib.save(nib.Nifti1Image(data, messages[0].affine), folder / "bold.nii")
    (folder / "bold.json").write_text(json.dumps({"RepetitionTime": messages[0].tr}))
    rows = [f"{e.onset}\t{e.duration}\t{e.trial_type}\n" for e in events]
    (folder / "events.tsv").write_text("onset\tduration\ttrial_type\n" + "".join(rows))
    return folder / "bold.nii", folder / "events.tsv"


def table(path):
    with path.open(encoding="utf-8", newline="") as file:
        return list(csv.DictReader(file, delimiter="\t"))


def image(path):
    return np.asarray(nib.load(path).dataobj)
