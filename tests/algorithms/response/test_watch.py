"""The timing and the lapses of responses that were planted in noise."""

import numpy as np
import pytest

from boldstream.algorithms.core.deferred import at_once
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.contrasts import DEFAULT, parse_contrast
from boldstream.algorithms.glm.design import shifted
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.response.history import CellHistory
from boldstream.algorithms.response.watch import ResponseWatch

LATTICE = Lattice(np.ones((12, 12, 10), bool))
LEFT, RIGHT = np.arange(LATTICE.count) < 40, np.arange(LATTICE.count) >= LATTICE.count - 40
BLOCKS = [Event(12.0 + 32 * n, 16.0) for n in range(9)]


def checks(events, *responses, contrasts=(DEFAULT,), tr=2.0, seed=0, seconds=300):
    """After each volume. A response is its events, its voxels and its size, where noise is 1."""
    rng = np.random.default_rng(seed)
    watch = ResponseWatch(CellHistory(LATTICE, tr, 128.0), tr, contrasts, "spm", at_once)
    found = []
    for index in range(round(seconds / tr)):
        values = 100 + rng.normal(size=LATTICE.count)
        for done, voxels, size in responses:
            values += size * voxels * regressor(done, np.array((index + 0.5) * tr))
        watch.collect(index)
        watch.add(index, values.astype(np.float32), np.zeros(0), None)
        if watch.is_due(index):
            watch.look(index, events, None, is_confirmed=False)
        found.append(watch.check)
    return found


@pytest.mark.parametrize(("seconds", "tr"), [(-8, 2.0), (6, 2.0), (8, 0.5), (11, 3.0)])
def test_a_shift_is_found_by_three_minutes(seconds, tr):
    found = checks(BLOCKS, (shifted(BLOCKS, seconds), LEFT, 2), tr=tr, seconds=180)[-1]
    assert found.shift.state == "off" and found.shift.seconds == pytest.approx(seconds, abs=1)
    assert found.is_in_doubt and not found.lapses and found.shift.or_else is None


@pytest.mark.parametrize("seconds", [-3, 0, 3])
def test_a_response_that_is_nearly_on_time_raises_no_doubt(seconds):
    found = checks(BLOCKS, (shifted(BLOCKS, seconds), LEFT, 2))
    assert not any(check.is_in_doubt for check in found)
    assert found[-1].shift.state == "on time"
    assert found[-1].shift.seconds == pytest.approx(seconds, abs=0.5)
    assert [block.size for block in found[-1].blocks] == pytest.approx([1] * 9, abs=0.35)


@pytest.mark.parametrize("seed", range(3))
def test_noise_has_no_timing_and_no_blocks(seed):
    found = checks(BLOCKS, seed=seed)
    assert {check.shift.state for check in found if check.shift} == {"unclear"}
    assert not found[-1].blocks and not found[-1].lapses


def test_half_a_period_is_told_together_with_swapped_conditions():
    left = [Event(24.0 * n, 12.0, "left") for n in range(12)]
    right = [Event(12 + 24.0 * n, 12.0, "right") for n in range(12)]
    contrasts = [parse_contrast("side", "left - right")]
    responses = (shifted(left, 10), LEFT, 2), (shifted(right, 10), RIGHT, 2)
    shift = checks([*left, *right], *responses, contrasts=contrasts)[-1].shift
    assert (shift.state, shift.or_else) == ("off", "swapped")


def test_a_lapse_is_found_within_three_blocks_and_ends_when_the_subject_is_back():
    found = checks(BLOCKS, ([*BLOCKS[:4], *BLOCKS[7:]], LEFT, 2))
    raised = next(index for index, check in enumerate(found) if check.lapses)
    assert 2 * raised < BLOCKS[7].onset
    (lapse,) = found[-1].lapses
    assert (lapse.from_s, lapse.to_s, lapse.is_over) == (140, 220, True)
    assert [block.missed for block in found[-1].blocks] == [False] * 4 + [True] * 3 + [False] * 2


def test_one_missed_block_is_no_lapse():
    found = checks(BLOCKS, ([*BLOCKS[:5], *BLOCKS[6:]], LEFT, 2))[-1]
    assert not found.lapses and found.blocks[5].size < 0.3


def test_a_control_condition_is_not_taken_for_a_lapse():
    events = [Event(e.onset, 16.0, "control" if n > 4 else "task") for n, e in enumerate(BLOCKS)]
    contrasts = [parse_contrast("c", "task - control", ["task", "control"])]
    found = checks(events, (events[:5], LEFT, 2), contrasts=contrasts)[-1]
    assert not found.lapses and len(found.blocks) == 5
