import pytest

from boldstream.service.validation.experiment import interval, rate
from tests.end_to_end.harness import boldstream


def test_intervals_match_published_values():
    assert interval(0, 10) == pytest.approx((0, 0.3085), abs=1e-4)
    assert interval(5, 100) == pytest.approx((0.0164, 0.1128), abs=1e-4)


def test_a_rate_can_miss_its_target():
    verdicts = [rate("", [True] * n + [False] * (100 - n), 0.07).verdict for n in (7, 9, 20)]
    assert verdicts == ["met", "unclear", "missed"]


def test_the_quick_version_meets_its_targets_without_data():
    only = [f"--only={name}" for name in ("clustering", "motion", "simulated", "network")]
    out = boldstream("validate", "--quick", "--jobs=1", "--runs=4", *only).stdout
    assert all(word in out for word in ("T = 1.645", "example EPI", "spatially smooth"))


@pytest.mark.long
def test_the_quick_version_of_the_papers_experiments():
    out = boldstream(
        "validate", "--quick", "--only=rajapakse", "--only=zhou", "--only=fields"
    ).stdout
    assert all(word in out for word in ("1.92", "SNR 0.45", "FWHM"))


def test_the_quick_version_on_the_resting_scan(data):
    flags = ["--only=rest", "--only=planted", "--designs=3", "--jobs=2"]
    out = boldstream("validate", "--quick", "--rest", data / "rest" / "bold.nii.gz", *flags).stdout
    assert "all designs" in out and "under 2% false  met" in out
