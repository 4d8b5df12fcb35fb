"""Compiling, or loading from the cache, every kernel that a run may need."""

import os
from collections.abc import Callable
from pathlib import Path

import numpy as np

from boldstream.algorithms.connectivity.network import edge_probabilities
from boldstream.algorithms.core.jit import reporting
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.detectors.base import neighbours
from boldstream.algorithms.detectors.fuzzy_model import learn
from boldstream.algorithms.detectors.mrf import segment
from boldstream.algorithms.glm.events import Event
from boldstream.service.pipeline.anatomy import standard
from boldstream.service.pipeline.run import Run
from boldstream.service.protocols.schema import Design, Detection, Preprocessing, Protocol
from boldstream.service.protocols.setup import Setup
from boldstream.streaming import Volume

_TR = 4.0


def warm_up(tell: Callable[[str], None] = lambda _: None) -> None:
    """Load the kernels before a real run needs them. ``tell`` hears of any that is compiled."""
    with reporting(tell):
        _analyse_tiny_run()
    standard.prepare()


def _analyse_tiny_run() -> None:
    rng = np.random.default_rng(0)
    x, y, z = np.mgrid[-7:7, -7:7, -5:5]
    head = (x**2 + y**2 + 2 * z**2 < 36) * (800 + 200 * np.sin(x) * np.cos(y) + 100 * np.sin(z))
    affine = np.diag([4.0, 4.0, 4.0, 1.0])
    events = [Event(onset, 16, "a") for onset in (4, 36, 68, 100)]
    # Few columns, no censoring and few surrogates bring the first calibration soon.
    protocol = Protocol(
        design=Design(motion_regressors=False),
        preprocessing=Preprocessing(censor_fd_mm=0, censor_dvars=0),
        contrasts={"t": "a", "f": "F: a"},
        detection=Detection(alpha=0.25),
    )
    setup = Setup(None, protocol, events)
    run = None
    for index in range(32):
        on = (index * _TR - 6) % 32 < 16
        data = head * (1 + 0.1 * on * (x > 2)) + rng.normal(20, 4, head.shape)
        volume = Volume("warm-up", index, np.roll(data, 4 * (index == 31), 0), affine, _TR)
        # Nothing can be written below the null device, so nothing is left behind.
        run = run or Run("warm-up", volume, setup, Path(os.devnull))
        list(run.process(volume))
    assert run
    run.flush()
    run.final_state()
    run.close()
    # A kernel that is first needed in the background would hold the interpreter while it loads.
    edge_probabilities([rng.normal(size=(8, 2))])
    segment(
        rng.normal(size=27).astype(np.float32), neighbours(Lattice(np.ones((3, 3, 3), bool)), 2)
    )
    learn(*rng.normal(size=(2, 4, 2)).astype(np.float32))
