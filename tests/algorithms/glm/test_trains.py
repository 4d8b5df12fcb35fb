"""A condition's height, and how a repeating design goes on."""

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.glm.contrasts import DEFAULT
from boldstream.algorithms.glm.cycles import cycle_of
from boldstream.algorithms.glm.events import Event
from boldstream.algorithms.glm.hrf import regressor
from boldstream.algorithms.glm.model import ModelSettings, RecursiveGlm

BLOCKS = [Event(10.0 + 40 * n, 20.0) for n in range(6)]
TIMES = np.arange(130) * 2.0 + 1


def percent_change(events):
    """Of a voxel that rises by 2% in each of the blocks."""
    model = RecursiveGlm(Lattice(np.ones((1, 1, 1), bool)), 2.0, ModelSettings(noise="white"))
    model.add_events(events)
    course = regressor(BLOCKS, TIMES)
    for index, value in enumerate(1000 + 20 * (course - course.mean())):
        model.update(index, np.array([value], np.float32), np.zeros(0))
    return float(model.percent_change(DEFAULT)[0])


@pytest.mark.parametrize(
    "events",
    [
        BLOCKS,
        [Event(10.0, 1.0), Event(11.0, 19.0), *BLOCKS[1:]],
        [Event(2.0, 0.3), *BLOCKS],
        [Event(block.onset + n, 1.0) for block in BLOCKS for n in range(20)],
        [Event(block.onset, 20.0, amplitude=20.0) for block in BLOCKS],
        [Event(block.onset, 20.0, amplitude=0.01) for block in BLOCKS],
    ],
    ids=["plain", "split first", "short first", "pictures", "large weights", "small weights"],
)
def test_the_percent_change_is_the_same_however_the_blocks_are_written(events):
    assert percent_change(events) == pytest.approx(2.0, abs=0.03)


@settings(max_examples=60, deadline=None, derandomize=True)
@given(
    names=st.sampled_from(["a", "ab", "abc", "aab", "abcb"]),
    start=st.integers(0, 30),
    duration=st.integers(1, 30),
    rest=st.integers(3, 30),
    more=st.integers(0, 4),
    pieces=st.integers(1, 3),
)
def test_a_repeating_design_goes_on_as_it_would_have(names, start, duration, rest, more, pieces):
    def design(blocks):
        return [
            (start + n * (duration + rest) + k * duration / pieces, names[n % len(names)])
            for n in range(blocks)
            for k in range(pieces)
        ]

    count = 2 * len(names) + more
    known = [Event(onset, duration / pieces, name) for onset, name in design(count)]
    until = start + (count + 5) * (duration + rest) - 1
    added = list(cycle_of(known).after(known, until))
    wanted = design(count + 5)[len(known) :]
    assert [event.trial_type for event in added] == [name for _, name in wanted]
    assert [event.onset for event in added] == pytest.approx([onset for onset, _ in wanted])


@pytest.mark.parametrize(
    "events",
    [
        BLOCKS[:1],
        [Event(10 + 40 * n, 20, name) for n, name in enumerate("abcacb")],
        [Event(onset, 1) for onset in (4, 9, 21, 27, 44, 50, 58)],
        [Event(10 + 60 * n, 10 + 5 * n) for n in range(5)],
    ],
)
def test_other_designs_have_no_cycle(events):
    assert cycle_of(events) is None


def test_a_last_block_that_was_cut_short_is_not_copied():
    known = [*BLOCKS[:3], Event(130.0, 8.0)]
    added = cycle_of(known).after(known, 215)
    assert [(event.onset, event.duration) for event in added] == [(170, 20), (210, 20)]
