"""Slices that differ from their past far more than the rest of their volume does."""

import numpy as np

from boldstream.algorithms.core.arrays import F32, F64, Bools, Ints

_SPIKE = 2.5  # times the slice's usual change
_MOST_SHARED = 2.0  # times that limit where nearby slices rose too, so that bursts still show
_LEAST_SPIKE = 0.007  # of the brain's intensity
_LEAST_SMALL_SPIKE = 0.1  # the same in a small area, all of which may pulse or move
_LEAST_SHOWN = 0.1  # of the largest slice's voxels that are not zero; less is a small area
_DROPOUT = 0.1  # of the slice's signal, and as much again for each mm of movement
_END_DROPOUT = 0.2  # the same for an end slice, whose signal follows the head's position
_LEAST_BRAIN = 0.25  # of the fullest slice's; a slice with less is an end slice
_TIP = 0.05  # and with less than this, it is a tip such as the brainstem's, and is not judged
_LEARNING = 4  # volumes
_MEMORY = 16
_SAMPLE = 192  # voxels of a slice
_CHOICE = 3  # voxels looked at for each that is sampled
_FEWEST = 32  # voxels, below which a slice or its brain is too small to judge
_GOLDEN = (5**0.5 - 1) / 2  # its multiples spread evenly, and fall in step with no stripes


class SliceMonitor:
    """Finds spikes and dropouts in the slices along ``axis``.

    It looks at raw volumes, because reslicing would smear a fault.

    A spike in k-space lays stripes over a whole slice and hardly moves its mean, so it is found by
    the median change from the volume before. The eyes and their ghosts cover too little of a slice
    to move a median, and a nod shows at edges, so the voxels are sampled where the image is flat.
    One sample is of the whole slice and one of its brain. A dropout is a fall in the brain's mean.
    """

    def __init__(self, reference: F32, brain: Bools, axis: int) -> None:
        in_plane = tuple(other for other in range(3) if other != axis)
        area = brain.sum(axis=in_plane)
        self._full = area >= _LEAST_BRAIN * area.max()
        # Air that the scanner has zeroed can show nothing.
        shown = reference != 0
        self._places = np.array([_flat_places(reference, m, axis) for m in (shown, brain & shown)])
        areas = np.array([shown.sum(axis=in_plane), area])
        enough = (self._places[..., 0] >= 0) & (areas >= _TIP * areas.max(axis=1, keepdims=True))
        self._dropout = np.select([~enough[1], self._full], [np.inf, _DROPOUT], _END_DROPOUT)
        intensity = abs(float(reference[brain].mean()))
        large = np.array([areas[0] >= _LEAST_SHOWN * areas[0].max(), self._full])
        self._floor = _LEAST_SPIKE * intensity
        least = np.where(large, self._floor, _LEAST_SMALL_SPIKE * intensity)
        self._least = np.where(enough, least, np.inf)
        self._previous = self._sample(reference)
        self._level = self._previous[1].mean(axis=1, dtype=np.float64)
        self._usual = np.zeros(enough.shape)
        self._faulty = np.zeros(len(area), bool)
        self._count = 0

    def check(self, volume: F32, moved_mm: float) -> tuple[list[int], list[int]]:
        """The slices with a spike, and those with a dropout."""
        values = self._sample(volume)
        level = values[1].mean(axis=1, dtype=np.float64)
        change = np.sort(np.abs(values - self._previous))[..., _SAMPLE // 2].astype(np.float64)
        kept = level / np.maximum(self._level, 1e-20)
        kept /= max(float(_median(kept[self._full])), 1e-20)
        dropouts = kept < 1 - self._dropout * (1 + moved_mm)
        spikes = np.zeros_like(dropouts)
        if self._count >= _LEARNING:
            rise = change / np.maximum(self._usual, self._floor / _SPIKE / 2 + 1e-20)
            # Movement changes all slices, and some much more than others.
            common = -_median(-rise[:, self._full])  # of two slices, the quieter
            shared = np.clip(_shared_rise(rise), 1.0, _MOST_SHARED)
            limit = _SPIKE * np.maximum(common[:, None], shared) * (1 + moved_mm)
            risen = (rise > limit) & (change > self._least)
            # The volume after a fault differs from it too, but is sound.
            spikes = risen.any(axis=0) & ~dropouts & ~self._faulty
        sound = ~(spikes | dropouts | self._faulty)
        self._count += 1
        usual = self._usual if self._count > _LEARNING else np.inf
        step = (np.minimum(change, 2 * usual + self._floor) - self._usual) * ~self._faulty
        self._usual += step / min(self._count, _MEMORY)
        self._level = np.where(sound | self._faulty, level, self._level)
        self._previous, self._faulty = values, spikes | dropouts
        return np.flatnonzero(spikes).tolist(), np.flatnonzero(dropouts).tolist()

    def _sample(self, volume: F32) -> F32:
        """``[2, slices, _SAMPLE]``, with 0 for what is not a number."""
        values: F32 = volume.ravel("F").take(self._places)
        values[~(np.abs(values) < 1e30)] = 0
        return values


def _median(values: F64) -> F64:
    """The median along the last axis, taking the higher of two middle values."""
    return np.sort(values)[..., values.shape[-1] // 2]


def _shared_rise(rise: F64) -> F64:
    """The rise that three of the slices 2, 4 and 6 places away reach.

    A movement within a volume changes only the slices that follow it: in an interleaved scan,
    every other one.
    """
    padded, count = np.pad(rise, [(0, 0), (6, 6)]), rise.shape[1]
    nearby = [padded[:, start : start + count] for start in (0, 2, 4, 8, 10, 12)]
    third: F64 = np.sort(nearby, axis=0)[-3]
    return third


def _flat_places(reference: F32, among: Bools, axis: int) -> Ints:
    """``[slices, _SAMPLE]`` indices, x fastest, of flat voxels; -1 for a slice with too few."""
    shape, voxels = reference.shape, reference.ravel("F")
    planes = np.moveaxis(among, axis, 0)
    indices = np.moveaxis(np.arange(reference.size).reshape(shape, order="F"), axis, 0)
    spread = np.arange(_CHOICE * _SAMPLE) * _GOLDEN % 1
    strides = np.array([1, shape[0], shape[0] * shape[1]])[np.array(shape) > 1]
    neighbours = np.concatenate([strides, -strides])[:, None]
    places = np.full((shape[axis], _SAMPLE), -1)
    for number, plane in enumerate(planes):
        if len(inside := indices[number][plane]) >= _FEWEST:
            picks = inside[(spread * len(inside)).astype(int)]
            around = picks + neighbours
            around = np.where((around >= 0) & (around < voxels.size), around, picks)
            roughness = np.abs(voxels[around] - voxels[picks]).sum(axis=0)
            places[number] = np.sort(picks[np.argsort(roughness, kind="stable")[:_SAMPLE]])
    return places
