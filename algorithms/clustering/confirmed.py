"""The confirmed tier's slow work: a second fit of the run, its surrogates, and the looks.

It is all done by deferred jobs, in order. A look's verdict takes effect a fixed number of volumes
later, so the maps do not depend on how fast the jobs ran.
"""

from collections import deque
from collections.abc import Callable, Sequence
from dataclasses import dataclass
from functools import cache, partial
from typing import Protocol, TypeVar

import numpy as np

from boldstream.algorithms.clustering.evidence import EvidenceMaps
from boldstream.algorithms.clustering.null_maps import NullMaps
from boldstream.algorithms.clustering.settings import DetectionSettings
from boldstream.algorithms.clustering.spending import Spending
from boldstream.algorithms.clustering.verdicts import ContrastTest, Verdict
from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.model import RecursiveGlm

Result = TypeVar("Result")

# Before both of these, hardly any response could beat its surrogates, and a look would be wasted.
_FIRST_LOOK_DOF = 10
_FIRST_LOOK_SECONDS = 30.0
_REFRESH_SECONDS = 30.0  # after which a look is taken that spends nothing, and finds no new seed
_NO_PLAN, _MOST_GROWTH = 2.0, 3.0  # times its present length, to which a run is projected
_BATCH = 8  # volumes handed to the background at a time


class Defer(Protocol):
    """Starts a job, after all earlier ones, and gives back a function that waits for its result."""

    def __call__(self, job: Callable[[], Result], /) -> Callable[[], Result]: ...


def at_once(job: Callable[[], Result]) -> Callable[[], Result]:
    """Run a job now: the `Defer` that needs no thread."""
    result = job()
    return lambda: result


@dataclass(frozen=True)
class _Coming:
    """A look that takes effect at volume ``index``, and the jobs that went before it."""

    index: int
    name: str
    earlier: list[Callable[[], None]]
    verdict: Callable[[], Verdict | None]


class ConfirmedTier:
    """Finds seeds, so that for each contrast the chance of ever finding a false one is alpha.

    ``model`` is the tier's own, and has not been given any volume. Only the jobs touch it.
    """

    def __init__(
        self,
        model: RecursiveGlm,
        contrasts: Sequence[Contrast],
        settings: DetectionSettings,
        defer: Defer,
    ) -> None:
        self._model, self._defer = model, defer
        self._spending = {c.name: Spending(settings.alpha, model.tr) for c in contrasts}
        self._tests = {
            c.name: ContrastTest(model, c, settings, self._spending[c.name].surrogates)
            for c in contrasts
        }
        self._new_maker = partial(EvidenceMaps, model.lattice, settings)
        self._maker = cache(self._new_maker)
        self._volumes: list[tuple[int, F32, F64, Bools | None]] = []
        self._fitted = 0
        self._looked: dict[str, int] = {}  # how many volumes had been fitted then
        self._unread: list[Callable[[], None]] = []
        self._coming: deque[_Coming] = deque()
        self._verdicts: dict[str, Verdict] = {}

    def add_events(self, events: Sequence[Event]) -> None:
        self._hand_over()
        self._unread.append(self._defer(partial(self._model.add_events, list(events))))

    def add(self, index: int, values: F32, confounds: F64, lost: Bools | None) -> None:
        """Take the next fitted volume. Its arrays must not change afterwards."""
        self._volumes.append((index, values, confounds, lost))
        self._fitted += 1
        if len(self._volumes) >= _BATCH:
            self._hand_over()

    def look_if_due(
        self, name: str, index: int, dof: int, planned: int | None, search: Bools
    ) -> None:
        """Call after `add`, for each contrast that can be estimated with this ``dof``."""
        tr, spending = self._model.tr, self._spending[name]
        if dof < _FIRST_LOOK_DOF or self._fitted * tr < _FIRST_LOOK_SECONDS:
            return
        share = spending.share(index, planned)
        if not share and (self._fitted - self._looked.get(name, 0)) * tr < _REFRESH_SECONDS:
            return
        self._looked[name] = self._fitted
        self._hand_over()
        growth = min(max(planned / (index + 1), 1.0), _MOST_GROWTH) if planned else _NO_PLAN
        test = self._tests[name]
        verdict = self._defer(lambda: test.take_look(self._maker(), search, share, growth))
        self._coming.append(_Coming(index + spending.delay, name, self._unread, verdict))
        self._unread = []

    def verdicts(self, index: int) -> dict[str, Verdict]:
        """The verdicts in force at this volume, by contrast. It waits for one that is due."""
        while self._coming and self._coming[0].index <= index:
            coming = self._coming.popleft()
            for earlier in coming.earlier:  # this brings their errors to light
                earlier()
            if verdict := coming.verdict():
                self._verdicts[coming.name] = verdict
        return self._verdicts

    def null_maps(self, name: str, plain: bool) -> Callable[[], NullMaps | None]:
        """Make a job for any thread that gives a contrast's maps. A later volume spoils them."""
        self._hand_over()
        test = self._tests[name]
        latest = self._defer(test.fit_state)

        def make() -> NullMaps | None:
            if (state := latest()) is None:
                return None
            maker, sums = self._new_maker(), test.surrogates.sums
            return maker.plain(sums, state) if plain else maker.enhanced(sums, state)[0]

        return make

    def _hand_over(self) -> None:
        if self._volumes:
            self._unread.append(self._defer(partial(self._fit, self._volumes)))
            self._volumes = []

    def _fit(self, volumes: Sequence[tuple[int, F32, F64, Bools | None]]) -> None:
        """A deferred job."""
        residuals = np.empty((len(volumes), self._model.lattice.count), np.float32)
        for row, volume in zip(residuals, volumes, strict=True):
            row[:] = self._model.update(*volume)
            for test in self._tests.values():
                test.surrogates.add(self._model.autocorrelation(test.contrast))
        for test in self._tests.values():
            test.surrogates.correlate(residuals)
