"""Named numbers for each volume, such as a region's signal for feedback.

To add some, write an `Output` and list its maker in `OUTPUTS`. Its values are then published
under ``outputs`` in the ``quality`` message, saved in the live table, and open to rules.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import replace
from typing import Protocol

import numpy as np

from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline.analysis import AnalysedVolume, Analysis
from boldstream.service.pipeline.decoding import decoding
from boldstream.service.pipeline.feedback import feedback_output


class Output(Protocol):
    """A source of values for each volume.

    Made once for a run, and then given each volume from the reference on, in order.
    """

    def measure(self, volume: AnalysedVolume) -> dict[str, float | None]:
        """This volume's values by name. It may use earlier volumes, but not the clock."""


# A maker gives None for a run that does not ask for its output.
Maker = Callable[[Analysis], Output | None]


class PercentChange:
    """Each region's mean signal, in percent of its mean over the latest volumes of rest."""

    def __init__(self, analysis: Analysis) -> None:
        settings = analysis.protocol.quality
        self._regions, self._baseline = analysis.members, listed(settings.baseline_conditions)
        self._span = max(1, round(settings.baseline_s / analysis.model.tr))
        self._rest: dict[str, deque[np.float32]] = {}

    @staticmethod
    def name(region: str) -> str:
        return f"percent_change_{region}"

    def measure(self, volume: AnalysedVolume) -> dict[str, float | None]:
        if volume.prepared.excluded:
            return dict.fromkeys(map(self.name, self._regions))
        resting = volume.at_rest(self._baseline)
        changes: dict[str, float | None] = {}
        for region, members in self._regions.items():
            mean = volume.prepared.values[members].mean()
            rest = self._rest.setdefault(region, deque(maxlen=self._span))
            baseline = np.mean(rest or [mean])
            if resting or not rest:
                rest.append(mean)
            change = 100 * (mean - baseline) / baseline if baseline > 0 else 0.0
            changes[self.name(region)] = float(change)
        return changes


# These are measured before the model is fitted, and go out ahead of the maps.
OUTPUTS: list[Maker] = [
    PercentChange,
    decoding,
    feedback_output,
]


def make_outputs(analysis: Analysis) -> list[Output]:
    return [output for make in OUTPUTS if (output := make(analysis)) is not None]


def measured(outputs: Sequence[Output], volume: AnalysedVolume) -> AnalysedVolume:
    """The volume with the values of these outputs added, each seeing those before it."""
    for output in outputs:
        volume = replace(volume, outputs=volume.outputs | output.measure(volume))
    return volume
