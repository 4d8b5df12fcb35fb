"""Other published detectors, for comparison. No tier or alert depends on them."""

from collections.abc import Callable
from functools import partial
from typing import Literal

from boldstream.algorithms.detectors.base import Detector, Finding, Scene
from boldstream.algorithms.detectors.fuzzy import Fuzzy
from boldstream.algorithms.detectors.mrf import Mrf
from boldstream.algorithms.detectors.random_field import RandomField
from boldstream.algorithms.detectors.voxelwise import Bonferroni, Fdr

__all__ = ["DETECTORS", "Detector", "DetectorName", "Finding", "Scene"]

DetectorName = Literal["bonferroni", "fdr", "rft", "mrf", "ffm", "cfcm", "wcfcm"]
DETECTORS: dict[str, Callable[[Scene], Detector]] = {
    "bonferroni": Bonferroni,
    "fdr": Fdr,
    "rft": RandomField,
    "mrf": Mrf,
    **{name: partial(Fuzzy, method=name) for name in ("ffm", "cfcm", "wcfcm")},
}
