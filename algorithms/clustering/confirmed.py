"""The confirmed tier's slow work: a second fit of the run, its surrogates, and the looks.

It is all done by deferred jobs, in order. A look's verdict takes effect a fixed number of volumes
later, so the maps do not depend on how fast the jobs ran.
"""

from collections import deque
from collections.abc import Callable, Mapping, Sequence
from dataclasses import dataclass
from functools import cache, partial

from boldstream.algorithms.clustering.evidence import BROAD, EvidenceMaker, plain_maps
from boldstream.algorithms.clustering.null_maps import NullMaps
from boldstream.algorithms.clustering.pooling import Earlier, PooledTest, pooled_evidence
from boldstream.algorithms.clustering.settings import DetectionSettings
from boldstream.algorithms.clustering.spending import RepeatSpending, Spending
from boldstream.algorithms.clustering.surrogates import BATCH, SurrogateFit
from boldstream.algorithms.clustering.verdicts import SequentialTest, Verdict
from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.deferred import Defer, Unread
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.model import FittedVolume, RecursiveGlm

# Before both of these, hardly any response could beat its surrogates, and a look would be wasted.
_FIRST_LOOK_DOF = 10
_FIRST_LOOK_SECONDS = 30.0
_REFRESH_SECONDS = 30.0  # after which a look is taken that spends nothing, and finds no new seed
_NO_PLAN, _MOST_GROWTH = 2.0, 3.0  # times its present length, to which a run is projected


@dataclass(frozen=True)
class _Coming:
    """A look that takes effect at volume ``index``, and the jobs that went before it."""

    index: int
    name: str
    earlier: Unread
    pooled: PooledTest | None
    verdicts: Callable[[], tuple[Verdict | None, Verdict | None]]  # alone, and pooled


class ConfirmedTier:
    """Finds seeds, so that for each contrast the chance of ever finding a false one is alpha.

    ``model`` is the tier's own, and has not been given any volume. Only the jobs touch it.
    ``verdicts`` and ``pooled_verdicts`` have those in force, by contrast.
    """

    def __init__(
        self,
        model: RecursiveGlm,
        contrasts: Sequence[Contrast],
        settings: DetectionSettings,
        defer: Defer,
    ) -> None:
        self._lattice, self._tr = model.lattice, model.tr
        self._fit, self._settings, self._defer = SurrogateFit(model, contrasts), settings, defer
        self._spending = {c.name: Spending(settings.alpha, model.tr) for c in contrasts}
        self._tests = {
            name: SequentialTest(model.lattice, settings, spending.surrogates)
            for name, spending in self._spending.items()
        }
        self._pooled: dict[str, PooledTest] = {}
        self._repeat_spending: dict[str, RepeatSpending] = {}
        self._new_maker = partial(EvidenceMaker, model.lattice, settings)
        self._maker = cache(self._new_maker)
        self._volumes: list[FittedVolume] = []
        self._fitted = 0
        self._looked: dict[str, int] = {}  # how many volumes had been fitted then
        self._unread = Unread()
        self._coming: deque[_Coming] = deque()
        self.verdicts: dict[str, Verdict] = {}
        self.pooled_verdicts: dict[str, Verdict] = {}

    @property
    def is_looking(self) -> bool:
        """Whether a look has yet to take effect."""
        return bool(self._coming)

    def add_events(self, events: Sequence[Event]) -> None:
        self._hand_over()
        self._unread.append(self._defer(partial(self._fit.add_events, list(events))))

    def build_on(self, earlier: Mapping[str, Earlier]) -> None:
        """From now on also test these contrasts together with earlier runs, and no others."""
        self._pooled, self.pooled_verdicts = {}, {}
        for name, each in earlier.items():
            count, left = self._spending[name].surrogates, each.alpha_left
            if before := self._repeat_spending.get(name):  # other runs bring no new alpha
                left = min(left, before.alpha_left)
            self._repeat_spending[name] = RepeatSpending(left, each.runs.seconds, count)
            test = SequentialTest(self._lattice, self._settings, count, each.confirmed)
            self._pooled[name] = PooledTest(each.runs.evidence, test)

    def alpha_left(self, name: str, pooled: bool) -> float:
        spending = self._repeat_spending if pooled else self._spending
        verdict = (self.pooled_verdicts if pooled else self.verdicts).get(name)
        has_paid = verdict is not None and verdict.confirmed.any()
        return spending[name].alpha_left / (1 if has_paid else self._settings.tries)

    def add(self, index: int, values: F32, confounds: F64, lost: Bools | None) -> None:
        """Take the next fitted volume. Its arrays must not change afterwards."""
        self._volumes.append((index, values, confounds, lost))
        self._fitted += 1
        if len(self._volumes) >= BATCH:
            self._hand_over()

    def look_if_due(
        self, name: str, index: int, dof: int, planned: int | None, search: Bools
    ) -> None:
        """Call after `add`, for each contrast that can be estimated with this ``dof``."""
        tr, spending = self._tr, self._spending[name]
        if dof < _FIRST_LOOK_DOF or self._fitted * tr < _FIRST_LOOK_SECONDS:
            return
        share = spending.share(index, planned)
        if not share and (self._fitted - self._looked.get(name, 0)) * tr < _REFRESH_SECONDS:
            return
        self._looked[name] = self._fitted
        self._hand_over()
        growth = min(max(planned / (index + 1), 1.0), _MOST_GROWTH) if planned else _NO_PLAN
        last, pooled = share >= 2, self._pooled.get(name)
        part = self._repeat_spending[name].share(self._fitted * tr, last) if pooled else 0.0

        def look() -> tuple[Verdict | None, Verdict | None]:
            surrogates = self._fit.pools[name]
            if (state := surrogates.fit_state()) is None:
                return None, None
            evidence = self._maker()(surrogates.sums, state)
            alone = self._tests[name].take_look(evidence, search, share, growth, last)
            return alone, pooled.take_look(evidence, search, part, growth, last) if pooled else None

        coming = _Coming(index + spending.delay, name, self._unread, pooled, self._defer(look))
        self._coming.append(coming)
        self._unread = Unread()

    def collect(self, index: int) -> None:
        """Put the verdicts in force that are due at this volume, and wait for them if need be."""
        while self._coming and self._coming[0].index <= index:
            coming = self._coming.popleft()
            for earlier in coming.earlier:  # this brings their errors to light
                earlier()
            alone, pooled = coming.verdicts()
            if alone:
                self.verdicts[coming.name] = alone
            if pooled and coming.pooled is self._pooled.get(coming.name):
                self.pooled_verdicts[coming.name] = pooled

    def null_maps(self, name: str, plain: bool, pooled: bool) -> Callable[[], NullMaps | None]:
        """Make a job for any thread that gives a contrast's maps. A later volume spoils them."""
        self._hand_over()
        surrogates, earlier = self._fit.pools[name], self._pooled[name].earlier if pooled else None
        latest = self._defer(surrogates.fit_state)

        def make() -> NullMaps | None:
            if (state := latest()) is None:
                return earlier.maps(BROAD) if earlier else None
            if plain:
                return plain_maps(surrogates.sums, state)
            now = self._new_maker()(surrogates.sums, state)
            return (pooled_evidence(earlier, now) if earlier else now).maps(BROAD)

        return make

    def _hand_over(self) -> None:
        if self._volumes:
            self._unread.append(self._defer(partial(self._fit.add, self._volumes)))
            self._volumes = []
