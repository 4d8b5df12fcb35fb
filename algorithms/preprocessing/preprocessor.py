"""From raw volumes to the values that the model fits, and which volumes it should leave out."""

import statistics
from collections import deque
from dataclasses import dataclass
from functools import partial
from typing import Literal

import numpy as np
from nibabel.affines import voxel_sizes

from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.smoothing import Smoother
from boldstream.algorithms.motion import MotionCorrector, framewise_displacement, is_settled
from boldstream.algorithms.motion.likeness import are_unrelated, slice_shift
from boldstream.algorithms.motion.rigid import head_scale
from boldstream.algorithms.preprocessing.breathing import BreathingFilter

Exclusion = Literal["settling", "invalid", "blank", "unaligned", "motion", "intensity"]
UNREADABLE: tuple[Exclusion, ...] = ("invalid", "blank", "unaligned")

LEVEL = 1000.0  # the reference's median in the brain; the scale on which DVARS is published
_LARGEST = 1e15  # beyond this a square overflows float32
_MOST_INVALID = 0.01  # of the brain's voxels
_MOST_UNSEEN = 0.05  # of a voxel's volumes
_LEAST_DVARS = 10.0  # a change of under 1% spoils nothing, however quiet the run
_SETTLED_BY = 15.0  # seconds; over three times the T1 of CSF
_HEAD_BY = 60.0  # seconds for which noise is passed over
_STILL = 0.2  # voxels; noise and breathing give up to half of this
_KEPT = 20


@dataclass(frozen=True)
class PreprocessingSettings:
    """How volumes are prepared for the model. A censoring limit of 0 turns that limit off."""

    smoothing_mm: float = 0.0
    global_scaling: bool = False
    censor_fd_mm: float = 0.9
    censor_dvars: float = 2.0  # times the recent median


@dataclass(frozen=True)
class Prepared:
    """One volume. Arrays have a value per lattice voxel, scaled so that the brain is near 1000."""

    motion: F64
    framewise_displacement: float | None
    dvars: float | None
    global_signal: float  # in the scanner's units
    aligned: F32
    values: F32  # the same after any smoothing and global scaling
    lost: Bools | None  # voxels that have been outside the field of view too often
    excluded: Exclusion | None
    filtered_displacement: float | None = None  # without breathing, where that is filtered out

    @property
    def movement(self) -> float | None:
        """The displacement by which the volume is judged."""
        filtered = self.filtered_displacement
        return self.framewise_displacement if filtered is None else filtered


def invalid_voxels(volume: F32) -> Bools | None:
    """Where a volume holds no usable number; None if nowhere."""
    if volume.min() > -_LARGEST and volume.max() < _LARGEST:
        return None
    return ~(np.abs(volume) < _LARGEST)


def gain_for(brain: F32) -> float:
    """The factor that takes the median of the reference's brain voxels to `LEVEL`."""
    positive = brain[brain > 0]
    return LEVEL / float(np.median(positive)) if len(positive) else 1.0


class ReferenceFinder:
    """Picks the first volume that shows a still head in the steady state.

    Only the volume after it can reveal that. The wait is limited, so that any run gets a reference.

    ``skip`` first volumes are passed over whatever they look like. Unless ``is_bold``, the contrast
    may change from one volume to the next, so only the steady state is asked for.
    """

    def __init__(self, tr: float, skip: int = 0, is_bold: bool = True) -> None:
        self._patience, self._skip = min(_KEPT - 2, max(3, round(_SETTLED_BY / tr))), skip
        self._is_bold = is_bold
        self._noise_patience = round(_HEAD_BY / tr) if is_bold else 0
        self._candidates = 0
        self.recent: deque[tuple[int, F32]] = deque(maxlen=_KEPT)

    def offer(self, index: int, volume: F32) -> bool:
        """Take the next volume. True means that ``recent[-2]`` is the reference."""
        if (invalid := invalid_voxels(volume)) is not None:
            volume = np.where(invalid, np.float32(0), volume)
        self.recent.append((index, volume))
        if len(self.recent) < 2 or self.recent[-2][0] < self._skip:
            return False
        earlier = self.recent[-2][1]
        if not (earlier.max() > 0 and volume.max() > 0):
            return False
        # Some sequences begin with scans that have no excitation, to measure the noise.
        if self._noise_patience and are_unrelated(earlier, volume):
            self._noise_patience -= 1
            return False
        self._candidates += 1
        if self._candidates > self._patience:
            return True
        if not is_settled(earlier, volume):
            return False
        # A movement during a volume tears it, and no rigid movement fits others to it.
        return not self._is_bold or slice_shift(earlier, volume) < _STILL


class Conditioner:
    """Smooths an aligned volume and scales its mean to the reference's, if either is wanted."""

    def __init__(
        self, reference: F32, lattice: Lattice, affine: F64, smoothing_mm: float, scale: bool
    ) -> None:
        self._mean = float(reference.mean(dtype=np.float64)) if scale else None
        self._smooth = None
        if smoothing_mm:
            self._smooth = Smoother(lattice, voxel_sizes(affine), smoothing_mm)

    def __call__(self, aligned: F32) -> F32:
        values = self._smooth(aligned) if self._smooth else aligned
        if self._mean is not None and (mean := float(aligned.mean(dtype=np.float64))) > 0:
            return values * np.float32(self._mean / mean)
        return values


class Preprocessor:
    """Aligns a run's volumes, given in order, to ``reference`` and judges each."""

    def __init__(
        self,
        reference: F32,
        affine: F64,
        lattice: Lattice,
        settings: PreprocessingSettings,
        breathing: BreathingFilter | None = None,
    ) -> None:
        self._breathing = breathing
        self._filtered: F64 | None = None
        self._lattice, self._settings = lattice, settings
        self._corrector = MotionCorrector(reference, affine, lattice.mask)
        self._displacement = partial(
            framewise_displacement, scale=head_scale(reference.shape, affine)
        )
        inside = lattice.take(reference)
        self.gain = gain_for(inside)
        self.reference: F32 = inside * np.float32(self.gain)
        self._condition = Conditioner(
            self.reference, lattice, affine, settings.smoothing_mm, settings.global_scaling
        )
        self._raw = reference
        self._previous = self._clean = self.reference
        self._motion: F64 | None = None
        self._dvars: deque[float] = deque(maxlen=32)
        self._unseen = np.zeros(lattice.count, np.int32)
        self._any_unseen = False
        self._count = 0

    def restart(self) -> None:
        """Forget the statistics of the volumes so far, which were not in the steady state."""
        self._dvars.clear()
        self._unseen[:], self._any_unseen, self._count = 0, False, 0

    def prepare(self, volume: F32, is_reference: bool = False) -> Prepared:
        """The next volume, on the reference's grid. The reference itself is never censored."""
        volume, excluded = self._repaired(volume)
        found = self._corrector.correct(volume)
        motion = np.zeros(6) if is_reference else found.parameters
        aligned = self.reference if is_reference else found.values * np.float32(self.gain)
        if not (found.ok or is_reference):
            excluded = excluded or ("blank" if found.scale < 0.1 else "unaligned")
        elif not found.inside.all():
            aligned = np.where(found.inside, aligned, self._clean)
            self._unseen += ~found.inside
            self._any_unseen = True
        self._count += 1
        first = self._motion is None
        moved = None if self._motion is None else self._displacement(self._motion, motion)
        dvars = None if first else _distance(aligned, self._previous)
        filtered = self._without_breathing(motion)
        if not (is_reference or excluded):
            excluded = self._censor(moved if filtered is None else filtered, dvars, aligned)
        self._motion = motion
        if excluded not in UNREADABLE:
            self._previous, self._raw = aligned, volume
        if not excluded:
            self._clean = aligned

        values = self._condition(aligned)
        lost = self._unseen > _MOST_UNSEEN * self._count if self._any_unseen else None
        signal = float(aligned.mean(dtype=np.float64)) / self.gain
        return Prepared(motion, moved, dvars, signal, aligned, values, lost, excluded, filtered)

    def _without_breathing(self, motion: F64) -> float | None:
        if self._breathing is None:
            return None
        before, self._filtered = self._filtered, self._breathing(motion)
        return None if before is None else self._displacement(before, self._filtered)

    def _repaired(self, volume: F32) -> tuple[F32, Exclusion | None]:
        if (invalid := invalid_voxels(volume)) is None:
            return volume, None
        # What was missing from the reference too is background, not damage.
        damaged = self._lattice.take(invalid) & (self.reference != 0)
        repaired = np.asfortranarray(np.where(invalid, self._raw, volume))
        return repaired, "invalid" if damaged.mean() > _MOST_INVALID else None

    def _censor(self, moved: float | None, dvars: float | None, aligned: F32) -> Exclusion | None:
        if moved is None or dvars is None:
            return None
        settings = self._settings
        usual = statistics.median_low(self._dvars) if self._dvars else np.inf
        self._dvars.append(dvars)
        if settings.censor_fd_mm and moved > settings.censor_fd_mm:
            return "motion"
        limit = (
            max(settings.censor_dvars * usual, _LEAST_DVARS) if settings.censor_dvars else np.inf
        )
        # The volume after a spike differs from it too, but is sound.
        return "intensity" if dvars > limit and _distance(aligned, self._clean) > limit else None


def _distance(first: F32, second: F32) -> float:
    """The root mean square difference."""
    with np.errstate(over="ignore", invalid="ignore"):
        change = first - second
        return float(np.sqrt(np.einsum("v,v->", change, change) / len(change)))
