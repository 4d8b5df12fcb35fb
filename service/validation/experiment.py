"""An experiment is a list of trials, and a way to sum them up."""

from collections.abc import Callable, Iterator, Sequence
from concurrent.futures import ProcessPoolExecutor
from contextlib import contextmanager
from dataclasses import dataclass
from multiprocessing import get_context
from operator import call
from typing import Any, Literal

from scipy.stats import binomtest

Verdict = Literal["met", "unclear", "missed", ""]
Trial = Callable[[], Any]
Runner = Callable[[Sequence[Trial]], Iterator[Any]]


@dataclass(frozen=True)
class Figure:
    """One line of results. ``against`` is its target or the published value."""

    name: str
    measured: str
    against: str = ""
    verdict: Verdict = ""


@dataclass(frozen=True)
class Experiment:
    title: str
    trials: Sequence[Trial]
    figures: Callable[[list[Any]], list[Figure]]


def met(condition: object) -> Verdict:
    return "met" if condition else "missed"


def interval(count: int, total: int) -> tuple[float, float]:
    """The exact (Clopper-Pearson) 95% interval of a rate."""
    low, high = binomtest(count, total).proportion_ci()
    return float(low), float(high)


def rate(name: str, outcomes: Sequence[bool], limit: float | None = None) -> Figure:
    """A rate and its interval. It is unclear if it is above ``limit`` while the interval reaches
    below, or if the trials are too few to exclude twice the limit.
    """
    count, total = sum(outcomes), len(outcomes)
    low, high = interval(count, total)
    measured = f"{count / total:.1%} ({count}/{total}; {low:.1%} to {high:.1%})"
    if limit is None:
        return Figure(name, measured)
    good = count / total <= limit and high < 2 * limit
    verdict: Verdict = "met" if good else "unclear" if low <= limit else "missed"
    return Figure(name, measured, f"at most {limit:.0%}", verdict)


@contextmanager
def runner(processes: int) -> Iterator[Runner]:
    """A function that gives the trials' outcomes in order."""
    if processes == 1:
        yield lambda trials: map(call, trials)
        return
    pool = ProcessPoolExecutor(processes, get_context("spawn"))
    try:
        yield lambda trials: pool.map(call, trials)
    finally:
        pool.shutdown(cancel_futures=True)
