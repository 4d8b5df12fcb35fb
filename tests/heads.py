"""A T1 and an EPI run of one head, made from the MNI152 template that nilearn ships."""

from functools import cache

import nibabel as nib
import numpy as np
from nilearn import datasets

from boldstream.algorithms.core.resampling import Image, moved
from boldstream.algorithms.motion.rigid import rigid_matrix
from boldstream.algorithms.simulation import ScanSettings, SimulatedScanner, Sphere
from boldstream.service.validation.example import scan
from tests.scans import EVENTS

SPOT = (-38.0, -22.0, 50.0)  # the left hand area, in the template
# From the template's world to each image's.
TO_EPI = rigid_matrix(np.array([4, 20, -15, 0.1, 0.03, -0.05]), np.zeros(3)) @ np.diag(
    [0.93, 0.95, 0.9, 1]
)
EPI_TO_T1 = rigid_matrix(np.array([-9, 12, 14, -0.12, 0.08, 0.1]), np.zeros(3))


@cache
def template():
    image = datasets.load_mni152_template(2)
    return Image(1000 * image.get_fdata(dtype=np.float32), image.affine)


def t1():
    return Image(template().data, EPI_TO_T1 @ TO_EPI @ template().affine)


@cache
def volumes(count=70):
    shades = np.interp(template().data, [0, 150, 350, 700, 900], [0, 0, 1400, 1000, 750])
    head = Image(shades, TO_EPI @ template().affine)
    epi = head.blurred(1.2).onto(Image.grid(head.places(), 4.0, 12.0))
    spot = Sphere(tuple(moved(TO_EPI, np.array(SPOT))), 11.0, 4.0)
    settings = ScanSettings(volumes=count, events=EVENTS, spheres=(spot,), noise=1.0)
    return list(scan(SimulatedScanner(np.asfortranarray(epi.data), epi.affine, settings), "run"))


def shaded(image, seed):
    """As by a many-channel coil: dark in the middle, sloping, and bright beside one element."""
    slope, element = (
        v / np.linalg.norm(v) for v in np.random.default_rng(seed).normal(size=(2, 3))
    )
    centre = Image(image.data > image.data.mean(), image.affine).places().mean(axis=0)
    points = (image.points() - centre) / 80
    bowl = np.minimum((points**2).sum(axis=-1), 2)
    spot = np.exp(-2 * ((points - 1.1 * element) ** 2).sum(axis=-1))
    field = np.exp(0.5 * points @ slope + 0.7 * bowl + 0.8 * spot)
    return Image((image.data * field).astype(np.float32), image.affine)


def save(image, path):
    nib.save(nib.Nifti1Image(image.data.astype(np.float32), image.affine), path)
    return path
