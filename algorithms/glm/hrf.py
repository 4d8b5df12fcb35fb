"""Haemodynamic response functions, and the response to a list of events."""

from collections.abc import Callable, Iterable
from functools import cache
from typing import Literal

import numpy as np
from scipy.special import gammainc

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.glm.events import Event

HrfName = Literal["spm", "glover", "gamma"]
Basis = Literal["canonical", "time", "dispersion"]
BASES: tuple[Basis, ...] = ("canonical", "time", "dispersion")

LENGTH = 32.0  # seconds after which a response is over
_STEP = 0.01
_TIMES = np.arange(round(LENGTH / _STEP) + 1) * _STEP

# Mean (s) and scale (s) of the peak's gamma density, of the undershoot's, and their ratio.
_SHAPES = {
    "spm": (6.0, 1.0, 16.0, 1.0, 1 / 6),
    "glover": (6.0, 0.9, 12.0, 0.9, 0.48),
    "gamma": (6.0, 1.5, 16.0, 1.0, 0.0),
}


def _step_response(name: HrfName, delay: float = 0.0, widen: float = 1.0) -> F64:
    mean, scale, under_mean, under_scale, ratio = _SHAPES[name]
    times = np.maximum(_TIMES - delay, 0.0)
    step: F64 = gammainc(mean / (scale * widen), times / (scale * widen))
    step -= ratio * gammainc(under_mean / under_scale, times / under_scale)
    return step / float(step[-1])


@cache
def _tables(name: HrfName, basis: Basis) -> tuple[F64, F64]:
    """The responses to a step and to an impulse of unit area."""
    step = _step_response(name)
    if basis != "canonical":
        other = _step_response(name, 0.1) if basis == "time" else _step_response(name, widen=1.1)
        impulse, change = np.gradient(step), (step - other) / 0.1
        # Without the canonical part, a derivative leaves the main estimate its meaning.
        step = change - step * (np.gradient(change) @ impulse) / (impulse @ impulse)
    return step, np.gradient(step, _STEP)


def respond(lags: F64, durations: F64, hrf: HrfName = "spm", basis: Basis = "canonical") -> F64:
    """The response ``lags`` seconds after the onsets of events of these durations.

    A long block levels off at 1. An event of no length counts as an impulse of one second's area.
    """
    step, impulse = _tables(hrf, basis)
    block = np.interp(lags, _TIMES, step) - np.interp(lags - durations, _TIMES, step)
    return np.where(durations > 0, block, np.interp(lags, _TIMES, impulse, left=0.0, right=0.0))


def regressor(events: Iterable[Event], times: F64, hrf: HrfName = "spm") -> F64:
    """The summed response to ``events`` at ``times`` (seconds, any shape)."""
    total = np.zeros(np.shape(times))
    for event in events:
        total += event.amplitude * respond(times - event.onset, np.array(event.duration), hrf)
    return total


def varied_responses(
    events: Iterable[Event], rng: np.random.Generator, count: int
) -> Callable[[float], F64]:
    """The responses at some time of ``count`` people, whose HRFs peak 3 to 8 s after an impulse."""
    low, high = (4.0, 0.7, 12.0, 0.7, 0.1), (9.0, 1.3, 20.0, 1.3, 0.35)
    mean, scale, under_mean, under_scale, ratio = rng.uniform(low, high, (count, 5)).T
    table = np.array([(e.onset, e.onset + (e.duration or 1.0)) for e in events]).reshape(-1, 2)

    def at(time: float) -> F64:
        going = table[(table[:, 0] < time) & (time < table[:, 1] + LENGTH)]
        lags = np.maximum(time - going, 0)[..., None]
        steps = gammainc(mean / scale, lags / scale)
        steps -= ratio * gammainc(under_mean / under_scale, lags / under_scale)
        return np.asarray((steps[:, 0] - steps[:, 1]).sum(axis=0) / (1 - ratio))

    return at
