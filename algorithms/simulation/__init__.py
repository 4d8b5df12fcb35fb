"""Simulated data with a known truth, for the demo, tests and calibration."""

from boldstream.algorithms.simulation.head import prepare_head
from boldstream.algorithms.simulation.noise import NullKind, null_run
from boldstream.algorithms.simulation.scanner import SimulatedScanner
from boldstream.algorithms.simulation.settings import Jerk, ScanSettings, Sphere

__all__ = [
    "Jerk",
    "NullKind",
    "ScanSettings",
    "SimulatedScanner",
    "Sphere",
    "null_run",
    "prepare_head",
]
