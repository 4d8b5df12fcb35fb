"""The output that gives each volume a probability for each of a decoder's conditions."""

import math
from collections.abc import Callable

from boldstream.algorithms.core.resampling import Image
from boldstream.algorithms.decoding.model import AlignedDecoder, Baseline
from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.analysis import AnalysedVolume, Analysis
from boldstream.service.protocols.decoder_file import PREFIX, unpack_model

_ALIGNING_S = 4.0


class Decoding:
    """Reads only a volume's voxels, and never the run's events.

    A model is aligned in the background. It takes effect a fixed number of volumes later, so that
    the results do not depend on how long that took.
    """

    def __init__(self, analysis: Analysis) -> None:
        self._analysis, self._baseline = analysis, Baseline(analysis.geometry.tr)
        self._due = 0
        self._names: list[str] = []
        self._aligning: Callable[[], AlignedDecoder | InputError] | None = None
        self._decoder: AlignedDecoder | None = None
        self._is_new = True
        self.use(analysis.setup.decoder)

    def use(self, content: bytes | None) -> None:
        """Decode with the model in this file's content from now on, or with none."""
        self._decoder = self._aligning = None
        if content is None:
            return
        analysis, model = self._analysis, unpack_model(content)
        reference = Image(analysis.reference, analysis.geometry.inner.affine)

        def align() -> AlignedDecoder | InputError:
            try:
                return AlignedDecoder(model, reference, analysis.lattice, analysis.geometry.tr)
            except InputError as error:
                return error
            except (ValueError, ArithmeticError) as error:  # no model may cost a run its maps
                return InputError(f"it cannot be aligned ({error})")

        self._names = [PREFIX + name for name in model.conditions]
        self._aligning, self._is_new = analysis.defer(align), True

    def measure(self, volume: AnalysedVolume) -> dict[str, float | None]:
        if self._is_new:
            # The reference is measured when the volume after it has come, hence the one more.
            wait = math.ceil(_ALIGNING_S / self._analysis.geometry.tr) + 1
            self._due, self._is_new = volume.index + wait, False
        if self._aligning and volume.index >= self._due:
            found, self._aligning = self._aligning(), None
            if isinstance(found, InputError):
                fault = f"the decoder does not suit this run: {found}"
                self._analysis.complain(fault, "Nothing is decoded, and the maps go on.")
            else:
                self._decoder = found
        if not volume.prepared.excluded:
            change = self._baseline.change(volume.prepared.aligned)
            if self._decoder:
                probabilities = self._decoder.probabilities(volume.index, change)
                return dict(zip(self._names, probabilities.tolist(), strict=True))
        return dict.fromkeys(self._names)


def decoding(analysis: Analysis) -> Decoding | None:
    return Decoding(analysis) if analysis.protocol.decoder else None
