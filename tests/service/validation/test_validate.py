import re
from unittest.mock import ANY

import numpy as np
import pytest
from typer import Exit

from boldstream.service.cli.validate import validate
from boldstream.service.validation import detectors, foundations, papers
from boldstream.service.validation.experiment import interval, rate
from boldstream.service.validation.runs import History
from tests.end_to_end.harness import boldstream


def test_intervals_match_published_values():
    assert interval(0, 10) == pytest.approx((0, 0.3085), abs=1e-4)
    assert interval(5, 100) == pytest.approx((0.0164, 0.1128), abs=1e-4)


def test_a_rate_can_miss_its_target():
    verdicts = [rate("", [True] * n + [False] * (100 - n), 0.07).verdict for n in (7, 9, 20)]
    assert verdicts == ["met", "unclear", "missed"]
    assert rate("", [False] * 20, 0.05).verdict == "unclear"  # too few trials to tell


def verdicts(experiment, outcomes):
    return [figure.verdict for figure in experiment.figures(outcomes) if figure.verdict]


def numbers(pattern, out):
    return [float(found) for found in re.findall(pattern, out)]


@pytest.mark.parametrize(("share", "verdict"), [(0, "missed"), (0.5, "missed"), (1, "met")])
def test_the_network_must_beat_an_empty_graph(monkeypatch, share, verdict):
    """Trial (0, 0) is answered with no edges, with every edge in doubt, and with its own edges."""
    pairs = np.transpose(np.triu_indices(5, 1))
    found = np.full((5, 5), 0.5 if share == 0.5 else 0.0)
    found[*pairs[np.random.default_rng([8, 0, 0]).permutation(10)[:5]].T] = share
    np.fill_diagonal(found, 1)
    monkeypatch.setattr(papers, "edge_probabilities", lambda _: found)
    experiment = papers.network(1, 0)
    assert verdicts(experiment, [trial() for trial in experiment.trials]) == [verdict] * 2


@pytest.mark.parametrize("count", [400, 4000])
def test_clustering_that_finds_nothing_meets_no_target(count):
    found = verdicts(foundations.clustering(count, 0), [[False] * count] * 7)
    assert len(found) == 7 and "met" not in found and "missed" in found


@pytest.mark.parametrize(
    ("scale", "alarms", "verdict"), [(1, 30, "met"), (0.9, 0, "missed"), (1.1, 100, "missed")]
)
def test_random_field_theory_may_be_neither_blind_nor_rash(scale, alarms, verdict):
    found = [n < alarms for n in range(1000)]
    outcomes = [(scale * width, found, found) for width in (3, 5)]
    assert verdicts(detectors.smooth_fields(1000, 0), outcomes) == [verdict] * 6


def test_a_missed_target_is_shown_and_sets_the_status(monkeypatch, capsys):
    monkeypatch.setattr(papers, "edge_probabilities", lambda _: np.eye(5))
    with pytest.raises(Exit) as ended:
        validate(only=["network"], quick=True, jobs=1)
    assert ended.value.exit_code == 1
    assert re.search(
        r"edge ROC area .* missed\n +squared error .* missed\n", capsys.readouterr().out
    )


@pytest.mark.long
def test_the_quick_version_meets_its_targets_without_data():
    only = [f"--only={name}" for name in ("clustering", "motion", "simulated")]
    out = boldstream("validate", "--quick", "--jobs=1", "--runs=4", *only).stdout
    assert re.search(r"T = 1.341.* met\n", out) and re.search(r"example EPI.* met\n", out)
    assert re.search(r"spatially smooth.*\(\d/4;", out)


@pytest.mark.long
def test_the_quick_version_of_the_papers_experiments():
    only = [f"--only={name}" for name in ("rajapakse", "zhou", "fields")]
    out = boldstream("validate", "--quick", "--jobs=1", *only, status=ANY).stdout
    assert all("MRF over SPM" in line for line in out.splitlines() if line.endswith("missed"))
    # An empty map has 7.9% of the pixels wrong, and a ROC area of 0.5.
    threshold, spm, mrf = numbers(r"([\d.]+)% \([\d.]+ missed", out)
    assert mrf < spm < threshold < 4
    areas = numbers(r"(?:SPM|ffm|cfcm) (\d\.\d{4})", out)
    assert len(areas) == 32 and min(areas[:12] + areas[16:28]) > 0.95 and min(areas) > 0.8
    assert numbers(r"estimated as ([\d.]+)", out) == pytest.approx([3, 5], rel=0.03)


@pytest.mark.long
def test_the_quick_version_on_the_resting_scan(data):
    flags = ["--only=rest", "--only=planted", "--designs=3", "--jobs=2"]
    out = boldstream(
        "validate", "--quick", "--rest", data / "rest" / "bold.nii.gz", *flags, status=ANY
    ).stdout
    assert re.search(r"all designs .*\(\d/3;", out) and min(numbers(r"found +([\d.]+)%", out)) > 90


def history(*masks):
    return History({"c": dict(enumerate(np.array(mask, bool).reshape(-1, 1, 1) for mask in masks))})


def test_a_region_is_false_if_it_was_ever_wholly_away_from_the_truth():
    truth = np.arange(8).reshape(-1, 1, 1) < 2
    assert not history([0] * 8, [0, 0, 1, 1, 1, 0, 0, 0]).has_false_region("c", truth)
    assert history([1, 1, 0, 1, 0, 0, 0, 0], [1] * 8).has_false_region("c", truth)
    assert history([1] + [0] * 7).has_false_region("c")


def test_steadiness_counts_only_once_past_50_voxels():
    masks = [np.arange(200) < count for count in (40, 0, 100, 60, 200)]
    assert history(*masks).lowest_share("c") == 0.6 and history(*masks).first("c") == 0
