"""A dynamic Bayesian network, its structure sampled by MCMC (Zhou 2007, chapter 5)."""

import math
from collections.abc import Sequence

import numpy as np

from boldstream.algorithms.core.arrays import F64, Ints
from boldstream.algorithms.core.jit import kernel
from boldstream.algorithms.errors import InputError

MAX_REGIONS = 12
_MOST_PARENTS = 7  # with itself; no run could fill a larger table
_BURN_IN, _SAMPLES, _INTERVAL = 3000, 3000, 5


def ternary(series: F64) -> Ints:
    """0, 1 or 2: low, middling or high, cut a third of the way from the mean to each extreme."""
    mean = np.nanmean(series, axis=0)
    high = series >= mean + (np.nanmax(series, axis=0) - mean) / 3
    low = series <= mean - (mean - np.nanmin(series, axis=0)) / 3
    return np.asarray(1 + high.astype(np.int64) - low)


def edge_probabilities(runs: Sequence[F64], seed: int = 0) -> F64:
    """``[from, to]``. The runs share one structure, and each has its own transition tables."""
    count = runs[0].shape[1]
    if count > MAX_REGIONS:
        raise InputError(f"a network can have {MAX_REGIONS} regions at most")
    steps = []
    for series in runs:
        states, whole = ternary(series), np.isfinite(series.sum(axis=1))
        steps.append(np.stack([states[:-1], states[1:]], axis=1)[whole[:-1] & whole[1:]])
    bounds = np.cumsum([0, *map(len, steps)])
    draws = np.random.default_rng(seed).random((_BURN_IN + _SAMPLES * _INTERVAL, 4))
    return _sample(np.ascontiguousarray(np.concatenate(steps)), bounds, draws)


@kernel
def log_evidence(steps: Ints, bounds: Ints, node: int, parents: int) -> float:
    """Of one node's transitions, given the set of bits ``parents``, under flat Dirichlet priors."""
    members = [i for i in range(steps.shape[2]) if parents >> i & 1]
    if len(members) > _MOST_PARENTS:
        return -np.inf
    total = 0.0
    for run in range(len(bounds) - 1):
        counts = np.zeros((3 ** len(members), 3), np.int64)
        for t in range(bounds[run], bounds[run + 1]):
            row = 0
            for i in members:
                row = 3 * row + steps[t, 0, i]
            counts[row, steps[t, 1, node]] += 1
        for a, b, c in counts:
            if a + b + c:
                total += math.lgamma(a + 1) + math.lgamma(b + 1) + math.lgamma(c + 1)
                total += math.log(2) - math.lgamma(a + b + c + 3)
    return total


@kernel
def _sample(steps: Ints, bounds: Ints, draws: F64) -> F64:
    count = steps.shape[2]
    known = np.full((count, 1 << count), np.nan)
    parents, found = 1 << np.arange(count), np.zeros((count, count))
    for turn, (first, second, kind, luck) in enumerate(draws):
        i = int(first * count)
        j = (i + 1 + int(second * (count - 1))) % count
        # Adding or deleting an edge, and reversing one, each undo themselves: no Hastings factor.
        proposal = parents.copy()
        proposal[j] ^= 1 << i
        if kind < 0.25:
            proposal[i] ^= 1 << j
        gain = 0.0
        for node in (i, j):
            for sign, chosen in ((1, proposal[node]), (-1, parents[node])):
                if np.isnan(known[node, chosen]):
                    known[node, chosen] = log_evidence(steps, bounds, node, chosen)
                gain += sign * known[node, chosen]
        if luck < np.exp(gain):
            parents = proposal
        if turn >= _BURN_IN and (turn - _BURN_IN) % _INTERVAL == 0:
            for node in range(count):
                for source in range(count):
                    found[source, node] += parents[node] >> source & 1
    return found / _SAMPLES
