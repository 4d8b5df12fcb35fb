"""The demo's subject: a head, two tasks, and how it responds and moves in each run."""

from collections.abc import Sequence
from dataclasses import dataclass

import numpy as np
from scipy import ndimage

from boldstream.algorithms.core.arrays import F64, Bools
from boldstream.algorithms.core.resampling import Image, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion import brain_mask, rigid_matrix
from boldstream.algorithms.simulation import (
    Jerk,
    ScanSettings,
    SimulatedScanner,
    Sphere,
    prepare_head,
)
from boldstream.service.pipeline.anatomy import standard
from boldstream.service.protocols.structures import atlas_file
from boldstream.service.validation.example import example_epi
from boldstream.streaming import Event

TR = 2.0
_RIGHT, _LEFT, _WORDS = ("right",), ("left",), ("words",)
# In the template's mm. A hand's cortex is on the other side, and its cerebellum on the same side.
_RESPONSES = (
    Sphere((-38, -22, 56), 15.0, 3.0, _RIGHT),
    Sphere((38, -22, 56), 15.0, 3.0, _LEFT),
    Sphere((20, -52, -24), 9.0, 3.0, _RIGHT),
    Sphere((-20, -52, -24), 9.0, 3.0, _LEFT),
    Sphere((-50, 24, 12), 14.0, 2.4, _WORDS),
    Sphere((-58, -40, 6), 12.0, 2.4, _WORDS),
    Sphere((50, 22, 12), 9.0, 2.4, _WORDS),
)
# In mm from the middle of the slab.
_SLAB_RESPONSES = (
    Sphere((-36, 0, 6), 12.0, 2.5, _RIGHT),
    Sphere((36, 0, 6), 10.0, 2.5, _LEFT),
    Sphere((-34, 30, 0), 11.0, 2.2, _WORDS),
)
# An EPI loses signal above the sinuses and the ear canals.
_DROPOUTS = ((0, 32, -30), (-52, -24, -36), (52, -24, -36))


@dataclass(frozen=True)
class DemoHead:
    """``cortex`` is where the ``responses`` can be; it is None for the slab."""

    image: Image
    responses: tuple[Sphere, ...]
    cortex: Bools | None = None

    def scanner(
        self, events: Sequence[Event], volumes: int, seed: int, restless: bool = False
    ) -> SimulatedScanner:
        """One run. The head lies a little differently for each ``seed``."""
        rng = np.random.default_rng(seed)
        jerks = [Jerk(0, tuple(rng.normal(0, 0.6, 3)), tuple(rng.normal(0, 0.008, 3)))]
        if restless:  # it nods to and fro, in bouts
            for volume in range(12, volumes):
                if (volume - 12) % 22 < 14:
                    nod = rng.uniform(0.9, 1.2) * (-1) ** volume
                    jerks.append(Jerk(volume, (0.1 * nod, 0.4 * nod, 0.5 * nod), (nod / 150, 0, 0)))
        conditions = {event.trial_type for event in events}
        spheres = tuple(each for each in self.responses if conditions & set(each.conditions))
        settings = ScanSettings(
            *(TR, volumes, tuple(events), spheres),
            jerks=tuple(jerks),
            noise=1.2,
            smoothness=3.0,
            unsettled=2,
            seed=seed,
        )
        return SimulatedScanner(self.image.data, self.image.affine, settings, self.cortex)


def protocols(volumes: int) -> dict[str, str]:
    """The protocol file of each task."""

    def blocks(first: int, every: int) -> str:
        count = max(len(range(first, int(TR * volumes) - 16, every)), 1)
        return f"{{ onsets = {first}, duration = 16, every = {every}, count = {count} }}"

    start = (
        "# The demo writes this file anew at each start.\n"
        f"tr = {TR}\nvolumes = {volumes}\n\n[design.blocks]\n"
    )
    return {
        "hands": f"{start}right = {blocks(16, 64)}\nleft = {blocks(48, 64)}\n\n[contrasts]\n"
        'right_hand = "right - left"\nleft_hand = "left - right"\n',
        "words": f'{start}words = {blocks(16, 32)}\n\n[contrasts]\nwords = "words"\n',
    }


def demo_head() -> DemoHead:
    """A whole brain if the anatomy extra is installed, and else a slab of a real one."""
    try:
        atlas_file()
    except InputError:
        data, affine = prepare_head(*example_epi(), voxel_size=2.5)
        affine[:3, 3] -= Image(brain_mask(data, affine), affine).places().mean(axis=0)
        return DemoHead(Image(data, affine), _SLAB_RESPONSES)
    return _whole_brain()


def _whole_brain() -> DemoHead:
    """The template's tissues in the shades of an EPI, as a smaller head that lies a bit askew."""
    tissues = standard.tissues()
    template, grey, white = tissues.brain, tissues.fine[..., 1], tissues.fine[..., 2]
    # The template is a mean of many brains, so its borders are sharpened to look like one brain's.
    shares = np.stack([grey, white, (tissues.fine[..., 0] - grey - white).clip(0)]) ** 2.5
    shades = np.tensordot([1000, 730, 1500], shares / (shares.sum(axis=0) + 1e-9), 1)
    points = template.points()
    for centre in _DROPOUTS:
        shades *= 1 - 0.8 * np.exp(-((points - centre) ** 2).sum(axis=-1) / (2 * 13.0**2))
    middle = template.places().mean(axis=0)
    shades *= 0.9 + 0.2 * ((points - middle) ** 2).sum(axis=-1) / 80**2  # brighter near the coil
    outside = ndimage.distance_transform_edt(template.data < 0.5, template.sizes)
    scalp = 170 * np.exp(-(((outside - 10) / 2.5) ** 2)) * (points[..., 2] > -40)

    pose: F64 = rigid_matrix(np.array([0, 0, 0, -0.08, 0.02, 0.04]), np.zeros(3)) * [*[0.93] * 3, 1]
    pose[:3, 3] = -pose[:3, :3] @ middle
    head = Image(shades * template.data + scalp, pose @ template.affine)
    upright = head.onto(Image.grid(Image(template.data > 0.5, head.affine).places(), 2.0, 14.0))
    image = Image(*prepare_head(upright.data, upright.affine, 3.0, (56, 68, 50)))
    responses = tuple(
        Sphere(tuple(moved(pose, np.array(s.centre, float))), s.radius, s.percent, s.conditions)
        for s in _RESPONSES
    )
    return DemoHead(image, responses, Image(grey, head.affine).onto(image).data > 0.4)
