"""A run's quality figures, from its reference volume on."""

from collections import deque
from collections.abc import Sequence

import numpy as np
from msgspec.structs import replace

from boldstream.algorithms.arrays import F32, F64
from boldstream.algorithms.glm.design import TaskDesign
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.mapping import ContrastMap
from boldstream.algorithms.motion.rigid import head_scale, rms_displacement
from boldstream.algorithms.preprocessing import UNREADABLE, Prepared
from boldstream.algorithms.quality.feedback import RegionSignals
from boldstream.algorithms.quality.ghost import GhostMeter
from boldstream.algorithms.quality.slices import SliceMonitor
from boldstream.algorithms.quality.task_motion import TaskMotion
from boldstream.algorithms.quality.tsnr import RunningTsnr
from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline.analysis import Analysis
from boldstream.service.pipeline.geometry import Geometry
from boldstream.service.protocols.schema import QualitySettings
from boldstream.streaming import Quality, RegionEffect, RegionSignal

_LAG = 5.0  # seconds; the response that far ahead has the timing of the task itself
_CORRELATE_AFTER = 60.0  # seconds; before that, any two slow series correlate
_RECENT = 60.0  # seconds
_AT_REST = 0.1  # of a block's response


class Monitor:
    """Give it each volume's `Prepared`, in order, once that volume's maps are made."""

    def __init__(self, analysis: Analysis, geometry: Geometry, settings: QualitySettings) -> None:
        self._analysis, self._geometry, self._settings = analysis, geometry, settings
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
        offsets = tr / 2 + np.array([0, _LAG])
        self._task = TaskDesign(tr, offsets, analysis.model.settings.hrf, ("canonical",))
        self._task_motion = TaskMotion(self._scale)
        self._events: list[Event] = []
        self._signals: list[tuple[list[str], RegionSignals]] = []
        self._first: Quality | None = None
        self._usable = 0
        self._recent: deque[bool] = deque(maxlen=max(1, round(_RECENT / tr)))
        self.follow(list(analysis.regions))

    def follow(self, names: Sequence[str]) -> None:
        """Report on these regions of the analysis from the next volume on."""
        analysis, tr = self._analysis, self._geometry.tr
        if names := [name for name in names if analysis.regions[name].any()]:
            signals = RegionSignals(
                [analysis.regions[name] for name in names],
                tr,
                analysis.model.settings,
                analysis.confounds,
                max(1, round(self._settings.baseline_s / tr)),
            )
            signals.model.add_events(self._events)
            self._signals.append((names, signals))

    def add_events(self, events: Sequence[Event]) -> None:
        self._events += events
        self._task.add(events)
        for _, signals in self._signals:
            signals.model.add_events(events)

    def judge(
        self, basic: Quality, raw: F32, volume: Prepared, found: dict[str, ContrastMap]
    ) -> Quality:
        """``basic`` with all the other figures filled in."""
        index, settings, tr = basic.index, self._settings, self._geometry.tr
        first = self._first = self._first or basic
        task = self._task.rows(index)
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
        self._recent.append(usable)
        minutes, share = self._usable * tr / 60, self._usable / elapsed
        to_goal = None
        if settings.goal_minutes:
            to_goal = max(settings.goal_minutes - minutes, 0.0) / share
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
            recent_usable_share=sum(self._recent) / len(self._recent),
            minutes_to_goal=to_goal,
            regions=self._regions(index, volume, task[0], found),
        )

    def _regions(
        self, index: int, volume: Prepared, task: F64, found: dict[str, ContrastMap]
    ) -> dict[str, RegionSignal]:
        analysis, regions = self._analysis, {}
        for names, signals in self._signals:
            change = None
            if not volume.excluded:
                confounds = volume.motion[: analysis.confounds]
                change = signals.add(index, volume.values, confounds, self._resting(task))
            effects: list[dict[str, RegionEffect]] = [{} for _ in names]
            for name, shown in found.items():
                contrast = analysis.mapper.contrasts[name]
                statistic = signals.model.statistic(contrast)
                size = None if statistic is None else signals.model.percent_change(contrast)
                for row, members in enumerate(signals.members):
                    confirmed = int(np.count_nonzero(shown.active["confirmed"][members]))
                    effects[row][name] = RegionEffect(
                        None if statistic is None else float(statistic.z[row]),
                        None if size is None else float(size[row]),
                        confirmed,
                        confirmed * self._geometry.voxel_mm3,
                    )
            for row, name in enumerate(names):
                percent = None if change is None else float(change[row])
                regions[name] = RegionSignal(len(signals.members[row]), percent, effects[row])
        return regions

    def _resting(self, task: F64) -> bool:
        baseline = listed(self._settings.baseline_conditions)
        active = (c.column for name, c in self._task.conditions.items() if name not in baseline)
        return all(task[column] < _AT_REST for column in active)
