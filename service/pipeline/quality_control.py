"""A run's quality figures, from its reference volume on."""

from collections import deque

import numpy as np
from msgspec.structs import replace

from boldstream.algorithms.motion.rigid import head_scale, rms_displacement
from boldstream.algorithms.preprocessing.preprocessor import UNREADABLE
from boldstream.algorithms.quality.ghost import GhostMeter
from boldstream.algorithms.quality.slices import SliceMonitor
from boldstream.algorithms.quality.task_motion import TaskMotion
from boldstream.algorithms.quality.tsnr import RunningTsnr
from boldstream.service.pipeline.analysis import AnalysedVolume, Analysis
from boldstream.service.pipeline.geometry import Geometry
from boldstream.streaming import Quality

_CORRELATE_AFTER = 60.0  # seconds; before that, any two slow series correlate
_RECENT = 60.0  # seconds


class QualityControl:
    """Measures a run's quality. Give it each volume, in order, after that volume's maps."""

    def __init__(self, analysis: Analysis, geometry: Geometry) -> None:
        self._geometry, self._settings = geometry, analysis.protocol.quality
        tr, inner, brain = geometry.tr, geometry.inner, analysis.lattice.mask
        across = inner.axis(geometry.slice_axis)
        # Unless told, take the phase axis to be the usual one: front to back, in the slice.
        in_plane = [axis for axis in range(3) if axis != across]
        phase = max(in_plane, key=lambda axis: abs(inner.affine[1, axis]))
        if geometry.phase_axis is not None:
            phase = inner.axis(geometry.phase_axis)
        self._scale = head_scale(geometry.shape, geometry.affine)
        self._slices = SliceMonitor(analysis.reference, brain, across)
        self._ghost = GhostMeter(analysis.reference, brain, phase, across)
        self.tsnr = RunningTsnr(analysis.lattice.count)
        self._task_motion = TaskMotion(self._scale)
        self._first: Quality | None = None
        self._usable = 0
        self._set_aside = 0  # sound volumes that the plan leaves out
        self._recent: deque[bool] = deque(maxlen=max(1, round(_RECENT / tr)))

    def measure(self, basic: Quality, analysed: AnalysedVolume) -> Quality:
        """``basic`` with all the other quality figures filled in."""
        raw, volume, task = analysed.raw, analysed.prepared, analysed.task
        index, settings, tr = basic.index, self._settings, self._geometry.tr
        first = self._first = self._first or basic
        spikes: list[int] = []
        dropouts: list[int] = []
        ghost = None
        if volume.excluded not in UNREADABLE:
            if basic is not first:
                moved = (volume.framewise_displacement or 0.0) / self._scale
                spikes, dropouts = self._slices.check(raw, moved)
            ghost = self._ghost.ratio(raw)
            regressors = (
                np.concatenate([task.sum(axis=1), task.T.ravel()]) if task.size else task[0]
            )
            self._task_motion.add(index * tr / 60, volume.motion, regressors)
        if basic.fitted:
            self.tsnr.add(volume.aligned)
        elapsed = index - first.index + 1
        locked = self._task_motion.strongest() if elapsed * tr >= _CORRELATE_AFTER else None

        still = basic is first or (volume.movement or 0.0) <= settings.usable_fd_mm
        usable = basic.fitted and still and not (spikes or dropouts)
        self._usable += usable
        if analysed.excluded == volume.excluded:
            self._recent.append(usable)
        else:
            self._set_aside += 1
        minutes = self._usable * tr / 60
        share = self._usable / (elapsed - self._set_aside) if self._recent else 1.0
        to_goal = None
        if settings.goal_minutes:
            to_goal = max(settings.goal_minutes - minutes, 0.0) / max(share, 1 / elapsed)
        inner, axis = self._geometry.inner, self._geometry.slice_axis
        level = first.global_signal
        return replace(
            basic,
            drift_mm=rms_displacement(volume.motion, self._scale),
            signal_drift=100 * (volume.global_signal / level - 1) if level else None,
            tsnr=self.tsnr.median,
            spikes=inner.input_slices(axis, spikes),
            dropouts=inner.input_slices(axis, dropouts),
            ghost_ratio=ghost,
            task_motion=locked[0] if locked else None,
            task_motion_mm=locked[1] if locked else None,
            usable=usable,
            usable_minutes=minutes,
            usable_share=share,
            recent_usable_share=sum(self._recent) / len(self._recent) if self._recent else 1.0,
            minutes_to_goal=to_goal,
        )
