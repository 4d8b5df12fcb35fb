"""The route for stepping back through a run's volumes."""

from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from numpy.typing import NDArray
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.routing import Route

from boldstream.algorithms.core.arrays import F32
from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.snapshot import Brain
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.replies import route
from boldstream.service.server.web.run_routes import shown, whole_number
from boldstream.service.storage.journal import records
from boldstream.service.storage.journal.reader import JournalIndex

_CHANGE_PERCENT = 20  # of the brain's median signal, at black and at white


class VolumeRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context

    def routes(self) -> list[Route]:
        return [route("GET", "/api/runs/{id}/volume", self._volume)]

    def _volume(self, request: Request) -> object:
        """A volume as it was acquired, since motion correction would hide a jerk.

        A folder that has no journal, as after `analyze`, can give only the aligned brain.
        """
        run, brain, display = shown(self._context, request)
        index = whole_number(request, "index", "give a volume's index, counted from 0")
        data = self._context.data
        # The folder moves when the run is saved, and back if it goes on, so look twice.
        folders = (data.workspace(run.id), data.root / run.id) * 2
        paths = [folder / records.FILE for folder in folders]
        acquired = any(path.exists() for path in paths)

        def read(number: int) -> F32:
            image = _acquired(paths, run.started, number) if acquired else _aligned(brain, number)
            if image is None or image.shape != run.shape:
                raise HTTPException(404, f"volume {number + 1} was not kept")
            return display.turn(np.nan_to_num(image))

        levels: NDArray[Any]
        reply = {"index": index, "shape": display.shape, "acquired": acquired}
        if request.query_params.get("show") == "change":
            change = (read(index) - read(max(index - 1, 0))) * (100 / display.median)
            levels = 128 + change * (127 / _CHANGE_PERCENT)
            reply["change_percent"] = _CHANGE_PERCENT
        else:
            levels = read(index) * display.gain
        return reply | {"grey": np.clip(levels, 0, 255).astype(np.uint8).tobytes("F")}


def _acquired(paths: list[Path], started: str, index: int) -> F32 | None:
    for path in paths:
        with suppress(OSError, InputError):
            volume = _index_of(path.stat().st_ino, path.parent.name, started).volume(path, index)
            return volume.as_float32() if volume else None
    return None


@lru_cache(8)
def _index_of(*_: object) -> JournalIndex:
    """One index for each journal. The arguments only tell journals apart."""
    return JournalIndex()


def _aligned(brain: Brain, index: int) -> F32 | None:
    series = brain.series
    if not brain.reference_index <= index < series.rows or index in series.lost:
        return None
    values = series.volume(index)
    # The row of a volume that never came, or could not be aligned, reads as the reference.
    if index != brain.reference_index and np.array_equal(values, series.reference):
        return None
    gain = series.reference.sum() / brain.reference[brain.mask].sum()
    return np.asarray(brain.lattice.image(values / gain), np.float32)
