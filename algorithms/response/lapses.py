"""Whether a subject who had been responding has stopped.

A lapse is two or three blocks in a row that are far smaller than those before, and by more than
noise can explain. So a response that is too weak to show single blocks never has one.
"""

import math
from collections.abc import Sequence
from dataclasses import dataclass, replace

from boldstream.algorithms.response.blocks import BlockFit, Reading, TaskBlock

# Sizes are shares of the subject's usual response. People who do the task reach down to 0.5.
_MISSED = 0.35  # the size of a lapse's first block, and the mean of its first few
_ANSWERED = 0.6  # the size of a block that ends a lapse
_VARIATION = 0.15  # the least SD of sizes from block to block, beyond the noise
_NOISIEST = 0.25  # the standard error of a block that can still be judged
_NOISIEST_AFTER_TWO = 0.1  # two blocks may both have been large by chance
_FEWEST_BLOCKS = 5  # missed and answered together
_SURE = {2: 4.0, 3: 3.6}  # by the number of blocks, how many standard errors they must be down


@dataclass(frozen=True)
class Lapse:
    """The missed blocks lie from ``from_s`` to ``to_s``. It ``is_over`` once one is answered."""

    from_s: float
    to_s: float
    is_over: bool = False

    def holds(self, block: TaskBlock) -> bool:
        return self.from_s <= block.start < self.to_s


def answered(blocks: Sequence[TaskBlock], lapses: Sequence[Lapse]) -> list[TaskBlock]:
    return [block for block in blocks if not any(lapse.holds(block) for lapse in lapses)]


def with_next_block(fit: BlockFit, blocks: Sequence[TaskBlock], lapses: list[Lapse]) -> list[Lapse]:
    """The ``lapses`` once the last of ``blocks`` has been judged too."""
    candidates = answered(blocks, lapses)
    if lapses and not lapses[-1].is_over:
        reading = fit.reading(blocks[-1], candidates)
        if reading is None or reading.size < _ANSWERED:
            return [*lapses[:-1], replace(lapses[-1], to_s=blocks[-1].end)]
        return [*lapses[:-1], replace(lapses[-1], is_over=True)]
    for count in _SURE:
        latest = candidates[-count:]
        if len(latest) < count or latest != list(blocks[-count:]):
            continue
        readings = [fit.reading(block, candidates[:-count]) for block in latest]
        if _are_missed([reading for reading in readings if reading], count):
            return [*lapses, Lapse(latest[0].start, latest[-1].end)]
    return lapses


def _are_missed(readings: Sequence[Reading], count: int) -> bool:
    if len(readings) < count or readings[0].size >= _MISSED:
        return False
    if any(reading.size >= _ANSWERED for reading in readings):
        return False
    # One condition that has not been seen before may just be a weak one.
    if count < max(_SURE) and any(reading.is_new for reading in readings):
        return False
    size = sum(reading.size for reading in readings) / count
    noise = sum(reading.error**2 for reading in readings) / count
    guides = min(reading.guides for reading in readings)
    noisiest = _NOISIEST if guides > 2 else _NOISIEST_AFTER_TWO
    if noise > noisiest**2 or count + guides < _FEWEST_BLOCKS:
        return False
    variance = max(noise + _VARIATION**2, *(reading.spread**2 for reading in readings))
    error = math.sqrt(variance * (1 / count + 1 / guides))
    return size < _MISSED and 1 - size >= _SURE[count] * error
