"""A dynamic Bayesian network of signals that are reduced to three levels (Zhou 2007, chapter 5)."""

import math
from collections.abc import Sequence

import numpy as np
from scipy.special import logsumexp, softmax

from boldstream.algorithms.core.arrays import F64, Bools, Ints
from boldstream.algorithms.core.jit import kernel
from boldstream.algorithms.errors import InputError

MAX_REGIONS = 12
_MOST_PARENTS = 5  # with itself; that table has 243 rows, and few runs could fill a larger one
# The steps that the prior imagines, spread evenly over a table. Slow signals seldom change level,
# and need a weak prior; noisy ones need a stronger. So the evidence is summed over all three.
_STRENGTHS = (1.0, 4.0, 16.0)


def ternary(series: F64) -> Ints:
    """0, 1 or 2: low, middling or high, cut a third of the way from the mean to each extreme."""
    mean = np.nanmean(series, axis=0)
    high = series >= mean + (np.nanmax(series, axis=0) - mean) / 3
    low = series <= mean - (mean - np.nanmin(series, axis=0)) / 3
    return np.asarray(1 + high.astype(np.int64) - low)


def edge_probabilities(runs: Sequence[F64]) -> F64:
    """``[from, to]``. The runs share one structure, and each has its own transition tables.

    Links run from one volume to the next, so they form no cycle, and each region's parents are
    independent of the others'. The posterior that the thesis samples can thus be summed exactly.
    """
    count = runs[0].shape[1]
    if count > MAX_REGIONS:
        raise InputError(f"a network can have {MAX_REGIONS} regions at most")
    sets = (np.arange(1 << count)[:, None] >> np.arange(count)) % 2 == 1
    sets = sets[sets.sum(axis=1) <= _MOST_PARENTS]
    scores = np.zeros((len(_STRENGTHS), *sets.shape))
    for series in runs:
        states, whole = ternary(series), np.isfinite(series.sum(axis=1))
        steps = np.flatnonzero(whole[:-1] & whole[1:])
        scores += [_log_evidence(states[steps], states[steps + 1], sets, s) for s in _STRENGTHS]
    # A region is always its own parent.
    posterior = softmax(np.where(sets, logsumexp(scores, axis=0), -np.inf), axis=0)
    return np.asarray(np.minimum(sets.T @ posterior, 1))


@kernel
def _log_evidence(before: Ints, after: Ints, sets: Bools, strength: float) -> F64:
    """``[set, region]``: the BDeu score of each set of parents, for each region that is in it."""
    scores = np.zeros(sets.shape)
    for n in range(len(sets)):
        members, rows = np.flatnonzero(sets[n]), np.zeros(len(before), np.int64)
        for i in members:
            for t in range(len(rows)):
                rows[t] = 3 * rows[t] + before[t, i]
        prior = strength / 3 ** (len(members) + 1)
        empty_cell, empty_row = math.lgamma(prior), math.lgamma(3 * prior)
        for region in members:
            counts = np.zeros((3 ** len(members), 3), np.int64)
            for t in range(len(rows)):
                counts[rows[t], after[t, region]] += 1
            for a, b, c in counts:
                if a + b + c:
                    scores[n, region] += empty_row - math.lgamma(a + b + c + 3 * prior)
                    for seen in (a, b, c):
                        if seen:
                            scores[n, region] += math.lgamma(seen + prior) - empty_cell
    return scores
