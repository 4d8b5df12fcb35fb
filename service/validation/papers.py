"""The papers' own synthetic experiments. docs/methods/detectors.md lists what they leave open."""

from collections.abc import Sequence
from functools import partial

import numpy as np
from scipy import ndimage, signal, stats

from boldstream.algorithms.connectivity.granger import granger
from boldstream.algorithms.connectivity.network import edge_probabilities
from boldstream.algorithms.core.arrays import F32, F64, Bools
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.smoothing import FWHM
from boldstream.algorithms.detectors import DETECTORS, Scene
from boldstream.algorithms.detectors.fuzzy import classify, fuse
from boldstream.algorithms.detectors.random_field import large_clusters
from boldstream.algorithms.glm.contrasts import DEFAULT
from boldstream.algorithms.glm.hrf import regressor, varied_responses
from boldstream.algorithms.glm.tails import exact_z
from boldstream.service.validation.experiment import Experiment, Figure, Verdict
from boldstream.streaming import Event

_SIDE, _TR = 64, 2.0
_TABLE_I = {"threshold": (2.71, 0.88), "SPM": (2.71, 0.37), "MRF": (1.68, 0.24)}
_FUZZY = ("ffm", "cfcm", "wcfcm")
_REGIONS, _LINKS = 5, 5
# Zhou's equation 5.12: the delay and dispersion of the response, the same for the undershoot, the
# ratio of the two, and the length.
_CANONICAL = (6.0, 1.0, 16.0, 1.0, 6.0, 32.0)
_RANGES = (4.0, 0.5, 12.0, 0.5, 4.0, 28.0), (8.0, 1.5, 20.0, 1.5, 8.0, 36.0)


def rajapakse(count: int, seed: int) -> Experiment:
    def figures(outcomes: list[F64]) -> list[Figure]:
        rows = [
            Figure(
                name,
                f"{missed + false:.2f}% ({missed:.2f} missed, {false:.2f} false)",
                f"published: {sum(published):.2f}% ({published[0]} and {published[1]})",
            )
            for (name, published), (missed, false) in zip(
                _TABLE_I.items(), np.mean(outcomes, axis=0)[0], strict=True
            )
        ]
        (_, spm, mrf), one_sided = np.sum(outcomes, axis=-1).transpose(1, 2, 0)
        ratio, published = mrf.mean() / spm.mean(), sum(_TABLE_I["MRF"]) / sum(_TABLE_I["SPM"])
        low, high = np.percentile(mrf / spm, [5, 95])
        return [
            *rows,
            Figure("MRF over SPM", f"{ratio:.2f}", "at most 2/3", _verdict(2 / 3 * spm - mrf)),
            Figure(
                "  in single images",
                f"{low:.2f} to {high:.2f} in 9 of 10",
                f"published: {published:.2f}, which {np.mean(mrf <= published * spm):.0%} reach",
            ),
            Figure("with t in place of F", ", ".join(f"{e:.2f}%" for e in one_sided.mean(axis=1))),
        ]

    trials = [partial(_table_one, (seed, number)) for number in range(count)]
    return Experiment(f"Rajapakse's Table I: pixels wrong, mean of {count} images", trials, figures)


def zhou(seed: int) -> Experiment:
    # The last SNR is not the thesis's. At those, most areas are too near 1 to compare.
    cases = [(snr, smooth) for smooth in (False, True) for snr in (2.0, 1.2, 0.45, 0.2)]

    def figures(outcomes: list[dict[str, tuple[float, float]]]) -> list[Figure]:
        rows = []
        for (snr, smooth), found in zip(cases, outcomes, strict=True):
            areas = ", ".join(f"{name} {area:.4f}" for name, (area, _) in found.items())
            errors = ", ".join(f"{name} {wrong:.1%}" for name, (_, wrong) in found.items())
            name = f"SNR {snr}, {'correlated' if smooth else 'white'} noise"
            rows += [Figure(name, areas), Figure("  pixels wrong", errors)]
        return rows

    trials = [partial(_group_study, *case, seed) for case in cases]
    title = "Zhou's ROC areas, for five subjects of different HRFs (published: wcfcm is best)"
    return Experiment(title, trials, figures)


def network(count: int, seed: int) -> Experiment:
    empty = _LINKS / (2 * _REGIONS**2)

    def figures(outcomes: list[F64]) -> list[Figure]:
        same, varied = np.array(outcomes[:count]), np.array(outcomes[count:])

        def both(scores: F64, column: int, form: str) -> str:
            return f"DBN {scores[0, column]:{form}}, Granger {scores[1, column]:{form}}"

        rows = []
        for title, scores in (("one HRF", same), ("an HRF for each region", varied)):
            mean, (area, error) = scores.mean(axis=0), scores[:, 0, :2].T
            targets: list[tuple[str, Verdict]] = [("", ""), ("", "")]
            if scores is same:
                targets = [
                    ("DBN: at least 0.9", _verdict(area - 0.9)),
                    # An empty graph does not beat itself, however the sums are rounded.
                    (f"DBN: under an empty graph's {empty:.3f}", _verdict(empty - error - 1e-9)),
                ]
            rows += [
                Figure(f"{title}: edge ROC area", both(mean, 0, ".3f"), *targets[0]),
                Figure("  squared error", both(mean, 1, ".3f"), *targets[1]),
                Figure("  directions right", both(mean, 2, ".0%"), "chance: 50%"),
            ]
        slower = both(mean / mean[0, 4], 3, ".0%")
        return [*rows, Figure("  where the source's is slower", slower, "chance: 50%")]

    trials = [partial(network_trial, (seed, n), own) for own in (False, True) for n in range(count)]
    return Experiment(f"Zhou's network of five regions, mean of {count}", trials, figures)


def roc_area(scores: np.typing.NDArray[np.floating], truth: Bools) -> float:
    ranks = stats.rankdata(scores)[truth].mean() - (truth.sum() + 1) / 2
    return float(ranks / (~truth).sum())


def network_trial(seed: tuple[int, int], varied: bool = False) -> F64:
    """A row of `_network_scores` for the DBN and one for Granger, on Zhou's section 5.3.1."""
    rng, pairs = np.random.default_rng([8, *seed]), np.transpose(np.triu_indices(_REGIONS, 1))
    links = np.zeros((_REGIONS, _REGIONS), bool)  # [from, to], with no cycle
    links[*pairs[rng.permutation(len(pairs))[:_LINKS]].T] = True
    # Steps of 0.1 s. The thesis prints a self-weight of -0.9, but describes slow signals.
    neural, weights = rng.standard_normal((3500, _REGIONS)), 0.9 * np.eye(_REGIONS) + 0.4 * links
    for t in range(1, len(neural)):
        neural[t] += neural[t - 1] @ weights
    shapes = rng.uniform(*_RANGES, (_REGIONS, 6)) if varied else np.array([_CANONICAL] * _REGIONS)
    (delay, width, late, late_width, ratio, length), lags = shapes.T, np.arange(361)[:, None] / 10
    hrfs = stats.gamma.pdf(lags, delay / width, scale=width)
    hrfs -= stats.gamma.pdf(lags, late / late_width, scale=late_width) / ratio
    bold = signal.fftconvolve(neural, hrfs * (lags <= length), axes=0)[500:3500:5]
    causality, peaks = granger(bold), hrfs.argmax(axis=0)
    assert causality
    answers = edge_probabilities([bold]), causality[0] / causality[0].max()
    return np.array([_network_scores(each, links, peaks[:, None] > peaks) for each in answers])


def _network_scores(found: F64, links: Bools, slower: Bools) -> tuple[float, ...]:
    """The ROC area, the squared error, and the share of links that outscore their reverse.

    Then the number of such links from a region whose HRF is ``slower``, and the number of all
    links from such a region.
    """
    # Equation 5.13, between regions only. Scaled to the self-weights, a link would count as 0.44,
    # and the true graph would have a larger error than an empty one.
    between = ~np.eye(len(links), dtype=bool)
    error = ((found - links)[between] ** 2).sum() / (2 * links.size)
    right, late = (1 + np.sign(found - found.T)) / 2, links & slower
    area = roc_area(found[between], links[between])
    return area, error, right[links].mean(), right[late].sum(), late.sum()


def _verdict(margins: F64) -> Verdict:
    """A mean that is short of its target by less than two standard errors leaves it unclear."""
    if margins.mean() >= 0:
        return "met"
    return "unclear" if -margins.mean() < 2 * margins.std() / len(margins) ** 0.5 else "missed"


def _scene(events: Sequence[Event]) -> Scene:
    return Scene(Lattice(np.ones((_SIDE, _SIDE, 1), bool)), np.full(3, 3.0), _TR, events, DEFAULT)


def _z(series: F64, model: F64) -> F32:
    """For ``series[volume, y, x]``."""
    r = stats.zscore(model) @ stats.zscore(series.reshape(len(model), -1)) / len(model)
    dof = len(model) - 2
    return exact_z(r * np.sqrt(dof / (1 - r**2)), dof, None).astype(np.float32)


def _table_one(seed: tuple[int, int]) -> F64:
    """Percentages of the pixels, ``[F or t, method, missed or false]``."""
    rng, truth = np.random.default_rng([5, *seed]), np.zeros((_SIDE, _SIDE), bool)
    for y, x in ((12, 12), (12, 43), (43, 12), (43, 43)):
        truth[y : y + 9, x : x + 9] = True
    hrf = stats.gamma.pdf(np.arange(16) * _TR, 3, scale=1.25)
    model = signal.lfilter(hrf / hrf.sum(), 1, np.arange(64) % 8 < 4)
    series = model[:, None, None] * truth + rng.normal(0, 10 ** (8.5 / 20), (64, _SIDE, _SIDE))
    scene, z = _scene(()), _z(ndimage.gaussian_filter(series, (0, 3 / FWHM, 3 / FWHM)), model)
    # The paper's z comes from an F statistic (equation 3), whose p is that of both tails of t.
    both_tails = stats.norm.isf(np.minimum(2 * stats.norm.sf(abs(z)), 1 - 1e-9)).astype(np.float32)
    mrf, active = DETECTORS["mrf"](scene), truth.ravel()
    found = np.array(
        [
            (each > 2.326, large_clusters(scene.lattice, each > 2.75, 3), mrf.detect(each).active)
            for each in (both_tails, z)
        ]
    )
    return np.asarray(100 * np.stack([active & ~found, found & ~active], axis=2).mean(axis=-1))


def _group_study(snr: float, smooth: bool, seed: int) -> dict[str, tuple[float, float]]:
    """Each method's ROC area, and the share of pixels that its own threshold gets wrong."""
    rng, (y, x) = np.random.default_rng([6, seed]), np.indices((_SIDE, _SIDE))
    truth = (np.hypot(y - 18, x - 18) < 8) | ((abs(y - 46) < 5) & (abs(x - 20) < 7))
    truth |= (abs(np.hypot(y - 32, x - 46) - 9) < 1.5) | ((abs(y - 56) < 2) & (abs(x - 50) < 2))
    events, times = [Event(32.0 * n, 16.0, "on") for n in range(6)], (np.arange(96) + 0.5) * _TR
    scene, model = _scene(events), regressor(events, times)
    responses = np.array([*map(varied_responses(events, rng, 5), times)]).T
    maps: dict[str, list[F32]] = {name: [] for name in ("SPM", *_FUZZY)}
    for response in responses:
        noise = rng.standard_normal((96, _SIDE, _SIDE))
        noise = ndimage.uniform_filter(noise, (1, 3, 3)) if smooth else noise
        series = response[:, None, None] * truth + noise / noise.std() / snr
        maps["SPM"].append(_z(ndimage.gaussian_filter(series, (0, 2 / FWHM, 2 / FWHM)), model))
        for name in _FUZZY:
            detector = DETECTORS[name](scene)
            for index, image in enumerate(series.astype(np.float32)):
                detector.add(index, image.ravel(), np.zeros(0))
            membership = detector.detect(_z(series, model)).membership
            assert membership is not None
            maps[name].append(membership)
    z = np.sum(maps["SPM"], axis=0) / np.float32(len(responses) ** 0.5)
    group = {"SPM": (z, DETECTORS["fdr"](scene).detect(z).active)}
    for name in _FUZZY:
        fused = fuse(maps[name])
        group[name] = fused, classify(fused, scene.lattice, name)
    return {
        name: (roc_area(scores, truth.ravel()), float(np.mean(active != truth.ravel())))
        for name, (scores, active) in group.items()
    }
