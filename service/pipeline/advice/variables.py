"""The numbers that rules are tried on, after each volume."""

from collections import deque
from collections.abc import Collection
from typing import Literal

import numpy as np

from boldstream.algorithms.clustering.mapping import ContrastMap
from boldstream.algorithms.core.arrays import Bytes, Ints
from boldstream.algorithms.preprocessing.preprocessor import UNREADABLE
from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline import Pipeline
from boldstream.service.pipeline.verdict import holds_a_response
from boldstream.service.protocols.rules.conditions import Name, Variables
from boldstream.service.protocols.rules.variables import (
    OF_CONTRAST,
    OF_EFFECT,
    OF_QUALITY,
    WORST_IS_GREATEST,
)
from boldstream.streaming import Quality

_STABLE_OVER = 30.0  # seconds of fitted volumes; a map also stands still while none is fitted
_MOSTLY = 0.9  # of a region's voxels, since a few are always too noisy to tell

RegionState = Literal["confirmed", "ruled out", "undecided"]


class VariableSource:
    """A contrast's variable without the contrast's name is the worst over all contrasts.

    With ``pooled``, a contrast that builds on earlier runs is judged together with them.
    """

    def __init__(self, pipeline: Pipeline, pooled: bool = False) -> None:
        self._pipeline, self._pooled = pipeline, pooled
        span = round(_STABLE_OVER / pipeline.geometry.tr) + 1
        self._earlier: dict[str, deque[Bytes]] = {
            contrast.name: deque(maxlen=span) for contrast in pipeline.contrasts
        }

    def after(self, quality: Quality) -> Variables:
        pipeline, per_minute = self._pipeline, 60 / self._pipeline.geometry.tr
        planned, done = pipeline.plan.volumes, quality.index + 1
        variables: dict[Name, float | None] = {(n,): getattr(quality, n) for n in OF_QUALITY}
        variables |= {
            ("minutes",): done / per_minute,
            ("minutes_left",): None if planned is None else max(planned - done, 0) / per_minute,
            ("spikes",): len(quality.spikes),
            ("dropouts",): len(quality.dropouts),
            ("unreadable",): quality.excluded in UNREADABLE,
        }
        variables |= {("outputs", name): value for name, value in quality.outputs.items()}
        by_contrast: dict[Name, dict[str, float | None]] = {(n,): {} for n in OF_CONTRAST}
        for name, found in self._maps().items():
            packed = np.packbits(found.active["confirmed"])
            by_contrast["confirmed",][name] = count = _count(packed)
            by_contrast["confirmed_mm3",][name] = count * pipeline.geometry.voxel_mm3
            by_contrast["stability",][name] = self._stability(name, packed, quality.fitted)
            by_contrast["ruled_out_share",][name] = _count(np.packbits(found.ruled_out)) / len(
                found.z
            )
            outlook, shared = found.outlook, found.global_effect
            by_contrast["completeness",][name] = outlook.completeness if outlook else None
            by_contrast["building",][name] = outlook.building if outlook else None
            by_contrast["global_effect",][name] = shared.strength if shared else 0.0
            by_contrast["global_percent",][name] = abs(shared.percent) if shared else 0.0
        states = list(self.expected_regions().values())
        variables["expected",] = len(states)
        variables["expected_undecided",] = states.count("undecided")
        variables["expected_ruled_out",] = states.count("ruled out")
        for name, region in quality.regions.items():
            variables["regions", name, "percent_change"] = region.percent_change
            for variable in OF_EFFECT:
                values = {c: getattr(effect, variable) for c, effect in region.contrasts.items()}
                by_contrast["regions", name, variable] = values
        for stem, values in by_contrast.items():
            known = [value for value in values.values() if value is not None]
            worst = max if stem[0] in WORST_IS_GREATEST else min
            variables[stem] = worst(known) if known and len(known) == len(values) else None
            variables |= {(*stem, contrast): value for contrast, value in values.items()}
        return variables

    def expected_regions(self) -> dict[str, RegionState]:
        """A region is confirmed by any contrast, and ruled out only by all of them."""
        expected = (
            listed(self._pipeline.protocol.detection.expect) if self._pipeline.has_maps else []
        )
        analysis, maps = self._pipeline.analysis, self._maps().values()
        is_in_doubt = self._pipeline.is_in_doubt
        return {
            name: _state(analysis.members.get(name) if analysis else None, maps, is_in_doubt)
            for name in expected
        }

    def _maps(self) -> dict[str, ContrastMap]:
        pipeline = self._pipeline
        return pipeline.found | pipeline.pooled if self._pooled else pipeline.found

    def _stability(self, name: str, packed: Bytes, fitted: bool) -> float | None:
        """Dice's overlap with the confirmed map of half a minute ago."""
        earlier = self._earlier[name]
        if fitted:
            earlier.append(packed)
        if len(earlier) != earlier.maxlen:
            return None
        return 2 * _count(packed & earlier[0]) / max(_count(packed) + _count(earlier[0]), 1)


def _state(voxels: Ints | None, maps: Collection[ContrastMap], is_in_doubt: bool) -> RegionState:
    if voxels is None or not maps:  # it has not been placed yet, or could not be
        return "undecided"
    if any(holds_a_response(found.active["confirmed"][voxels]) for found in maps):
        return "confirmed"
    # A run that has confirmed nothing shows no tint, but its operator must still be warned.
    is_silent = all(
        found.silent is not None and found.silent[voxels].mean() >= _MOSTLY for found in maps
    )
    return "ruled out" if is_silent and not is_in_doubt else "undecided"


def _count(packed: Bytes) -> int:
    return int(np.bitwise_count(packed).sum())
