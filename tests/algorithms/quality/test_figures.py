import numpy as np
import pytest
from scipy import signal

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion import brain_mask, rigid_matrix
from boldstream.algorithms.motion.rigid import rms_displacement
from boldstream.algorithms.preprocessing.breathing import BreathingFilter
from boldstream.algorithms.quality.ghost import GhostMeter
from boldstream.algorithms.quality.task_motion import TaskMotion
from boldstream.algorithms.quality.tsnr import RunningTsnr
from tests import scans


def test_tsnr_is_the_mean_over_the_standard_deviation():
    series = np.random.default_rng(0).normal(1000, np.linspace(3, 40, 101), (2000, 101))
    series[:, 0] = 7
    running = RunningTsnr(101)
    for values in series.astype(np.float32):
        running.add(values)
    expected = np.r_[0, series.mean(axis=0)[1:] / series.std(axis=0, ddof=1)[1:]]
    np.testing.assert_allclose(running.values, expected, rtol=1e-3)
    assert running.median == pytest.approx(np.median(expected), rel=1e-3)


def test_the_breathing_filter_is_scipys_notch():
    motion = np.random.default_rng(0).normal(size=(60, 6))
    motion[0] = 0
    ours = BreathingFilter((12, 24), 0.8)
    expected = signal.lfilter(*signal.iirnotch(0.3, 0.3 / 0.2, fs=1 / 0.8), motion, axis=0)
    np.testing.assert_allclose([ours(row) for row in motion], expected, atol=1e-9)


def test_breathing_that_folds_onto_slow_movement_is_refused():
    with pytest.raises(InputError, match="TR of 3 s"):
        BreathingFilter((12, 24), 3.0)


def test_drift_is_the_rms_movement_of_a_ball():
    points = np.random.default_rng(0).uniform(-80, 80, (200_000, 3))
    points = points[np.linalg.norm(points, axis=1) < 80]
    parameters = np.array([1, -0.5, 0.3, 0.02, -0.01, 0.03])
    matrix = rigid_matrix(parameters, np.zeros(3))
    steps = points @ matrix[:3, :3].T + matrix[:3, 3] - points
    assert rms_displacement(parameters) == pytest.approx(np.sqrt((steps**2).sum(1).mean()), 0.01)


def test_the_ghost_ratio_is_the_planted_one():
    x, y, _ = np.indices((40, 48, 10))
    head = np.asfortranarray(np.where(np.hypot(x - 20, y - 24) < 13, 1000, 0), np.float32)
    ghosted = head + np.float32(0.06) * np.roll(head, 24, axis=1) + np.float32(10)
    assert GhostMeter(ghosted, head > 0, 1, 2).ratio(ghosted) == pytest.approx(0.06, abs=0.002)
    assert GhostMeter(head, head > 0, 1, 2).ratio(head) is None
    real, affine = scans.head(3.0)
    assert 0.005 < GhostMeter(real, brain_mask(real, affine), 1, 2).ratio(real) < 0.025


def test_task_motion_is_a_detrended_correlation():
    rng, task = np.random.default_rng(0), (np.arange(120) // 10 % 2).astype(float)
    motion = rng.normal(0, 0.1, (120, 6)) / [1, 1, 1, 50, 50, 50]
    motion[:, 2] += 0.4 * task + np.linspace(0, 3, 120)
    running = TaskMotion()
    for index in range(120):
        running.add(index / 30, motion[index], task[index : index + (index >= 10)])
    r, swing = running.strongest()
    assert r == pytest.approx(np.corrcoef(signal.detrend([motion[:, 2], task]))[0, 1])
    assert swing == pytest.approx(0.4, abs=0.05)
