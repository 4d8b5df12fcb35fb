"""The evidence of earlier runs, and how a repeat builds on it."""

from collections.abc import Iterable, Iterator, Sequence
from dataclasses import dataclass
from itertools import islice

import numpy as np

from boldstream.algorithms.clustering.evidence import EvidenceMaker, FitEvidence, latest_only
from boldstream.algorithms.clustering.settings import DetectionSettings
from boldstream.algorithms.clustering.surrogates import BATCH, SurrogateFit
from boldstream.algorithms.clustering.verdicts import MAPPING, SequentialTest, Verdict
from boldstream.algorithms.core.arrays import Bools, Ints
from boldstream.algorithms.glm.contrasts import Contrast
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.fixed_effects import Estimate
from boldstream.algorithms.glm.model import FittedVolume, RecursiveGlm


@dataclass(frozen=True)
class Finished:
    """A t contrast in one or more finished runs of so many ``seconds``, on the repeat's lattice."""

    evidence: FitEvidence
    estimate: Estimate
    seconds: float

    def plus(self, later: "Finished") -> "Finished":
        return Finished(
            _kept(pooled_evidence(self.evidence, later.evidence)),
            self.estimate.plus(later.estimate),
            self.seconds + later.seconds,
        )


@dataclass(frozen=True)
class Earlier:
    """All that a repeat takes over for a contrast."""

    runs: Finished
    confirmed: Bools
    alpha_left: float


@dataclass(frozen=True)
class PooledTest:
    """The test of a contrast in earlier runs together with the present one."""

    earlier: FitEvidence
    test: SequentialTest

    def take_look(
        self, now: FitEvidence, search: Bools, share: float, growth: float, last: bool
    ) -> Verdict | None:
        """As `SequentialTest.take_look`, with the evidence and ``growth`` of the present run."""
        both = pooled_evidence(self.earlier, now)
        growth = 1 + (growth - 1) * now.information / both.information
        return self.test.take_look(both, search, share, growth, last)


def pooled_evidence(earlier: FitEvidence, later: FitEvidence) -> FitEvidence:
    """Two runs' evidence as one, each weighted by its information."""
    assert earlier.bound and later.bound and earlier.on_time and later.on_time
    information = earlier.information + later.information
    share = later.information / information
    return FitEvidence(
        latest_only(lambda scale: earlier.maps(scale).plus(later.maps(scale), share)),
        earlier.known | later.known,
        1 / (1 / earlier.variance + 1 / later.variance),
        information,
        earlier.bound.plus(later.bound),
        earlier.on_time.plus(later.on_time),
        later.global_effect,
    )


def refit(
    model: RecursiveGlm,
    twin: RecursiveGlm,
    events: Sequence[Event],
    volumes: Iterable[FittedVolume],
    contrasts: Sequence[Contrast],
    settings: DetectionSettings,
    sources: Ints,
) -> Iterator[tuple[str, Finished]]:
    """Fit a finished run again, and give each t contrast that can be estimated, by name.

    ``model`` and ``twin`` are new; the twin is the confirmed tier's.
    ``sources`` has, for each voxel of the repeat, the nearest of this run's, or -1.
    """
    fit, volumes = SurrogateFit(twin, contrasts), iter(volumes)
    fit.add_events(events)
    model.add_events(events)
    while batch := list(islice(volumes, BATCH)):
        fit.add(batch)
        for volume in batch:
            model.update(*volume)
    make = EvidenceMaker(model.lattice, settings)
    for contrast, surrogates in zip(contrasts, fit.pools.values(), strict=True):
        state, real = surrogates.fit_state(), model.statistic(contrast)
        if state and real and (estimate := model.percent_with_error(contrast, real)):
            evidence = _moved(make(surrogates.sums, state), sources)
            yield contrast.name, Finished(evidence, estimate.at(sources), model.fitted * model.tr)


def _moved(evidence: FitEvidence, sources: Ints) -> FitEvidence:
    assert evidence.bound and evidence.on_time
    return FitEvidence(
        {scale: evidence.maps(scale).at(sources) for scale in MAPPING}.__getitem__,
        evidence.known[sources] & (sources >= 0),
        evidence.variance,
        evidence.information,
        evidence.bound.at(sources),
        evidence.on_time.at(sources),
    )


def _kept(evidence: FitEvidence) -> FitEvidence:
    """The same with its maps worked out, so that it does not hold on to what it was made from."""
    return _moved(evidence, np.arange(len(evidence.known)))
