import numpy as np
import pytest
from msgspec import convert
from msgspec.structs import replace

from boldstream.algorithms.motion.rigid import head_scale
from boldstream.algorithms.simulation import Jerk
from boldstream.service.pipeline import Pipeline
from boldstream.service.pipeline.advice.adviser import Adviser
from boldstream.service.protocols.rules.rule import DEFAULTS, in_force
from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.setup import Setup
from tests import scans

JERKS = (Jerk(4, (1.2, 0.0, 0.0)), Jerk(7, (3.0, 0.0, 0.0), (np.radians(2), 0.0, 0.0)))


def analysed(shrink, **settings):
    """The figures and advice for a head whose voxels are ``shrink`` times 5 mm."""
    smaller = np.diag([shrink] * 3 + [1.0])
    volumes = [replace(v, affine=smaller @ v.affine) for v in scans.volumes(jerks=JERKS)]
    setup = Setup(protocol=convert(settings, Protocol), events=list(scans.EVENTS))
    pipeline = Pipeline(volumes[0], setup)
    adviser, figures, advice = Adviser(pipeline), [], []
    for volume in volumes:
        *_, quality = pipeline.process(volume)
        figures.append(quality)
        advice += [(volume.index, each) for each in adviser.advise(quality)]
    return figures[1:], advice


def test_a_small_head_is_judged_as_the_same_head_at_human_size():
    (human, expected), (small, advice) = analysed(1.0), analysed(0.06)
    assert [a.rule for _, a in advice] == ["motion", "motion", "position", "evidence"]
    assert [index for index, _ in advice[:3]] == [index for index, _ in expected[:3]] == [4, 7, 9]
    assert "0.25 mm to the subject's left" in advice[2][1].message
    assert [(q.excluded, q.usable) for q in small] == [(q.excluded, q.usable) for q in human]
    assert small[6].framewise_displacement == pytest.approx(
        0.06 * human[6].framewise_displacement, rel=0.1
    )
    assert small[-1].drift_mm == pytest.approx(0.06 * human[-1].drift_mm, rel=0.1)


def test_a_users_own_limits_mean_what_they_say():
    rules = {"evidence": {"when": "confirmed_mm3 >= 500"}, "own": {"when": "confirmed_mm3 > 1"}}
    figures, advice = analysed(
        0.06, triggers=rules, preprocessing={"censor_fd_mm": 0.6}, quality={"usable_fd_mm": 0.2}
    )
    assert {a.rule for _, a in advice} == {"motion", "position", "own"}
    assert "motion" not in {q.excluded for q in figures}


def test_only_limits_in_mm_follow_the_heads_size():
    assert in_force({}) == DEFAULTS
    changed = {n: (r.when, r.clear) for n, r in in_force({}, 0.1).items() if r != DEFAULTS[n]}
    assert changed == {
        "motion": ("framewise_displacement > 0.08", None),
        "position": ("drift_mm > 0.3", "drift_mm < 0.2"),
        "task_motion": (
            "minutes > 2 and task_motion > 0.7 and task_motion_mm > 0.015",
            "task_motion < 0.5",
        ),
        "evidence": (
            "confirmed_mm3 >= 0.5 and completeness >= 0.75 and building < 0.1",
            None,
        ),
    }


@pytest.mark.parametrize(
    ("shape", "sizes", "scale"),
    [
        ((64, 64, 2), (3, 3, 3), 1),
        ((16, 16, 12), (3, 3, 3), 1),
        ((162, 40, 12), (0.75, 0.75, 0.75), 1),
        ((96, 48, 20), (0.3, 0.3, 1), 0.13),
        ((90, 60, 1), (0.2, 0.2, 0.5), 0.082),
    ],
)
def test_slabs_and_zoomed_scans_of_humans_are_not_small_heads(shape, sizes, scale):
    assert head_scale(shape, np.diag([*sizes, 1.0])) == scale
