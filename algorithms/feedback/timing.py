"""Where a moment lies in a design, and the matching moment of another run."""

from collections.abc import Collection, Iterable, Sequence

from boldstream.algorithms.glm.events import Event

Block = tuple[float, float]  # its start and its end, in seconds
ROUNDING = 1e-6  # a multiple of the TR may fall just short of an onset


def condition_at(events: Iterable[Event], seconds: float) -> str | None:
    """The condition that is in force at this time; of several, the one that began last."""
    current = (e for e in events if 0 <= seconds + ROUNDING - e.onset < e.duration)
    latest = max(current, key=lambda event: event.onset, default=None)
    return latest.trial_type if latest else None


def task_blocks(events: Iterable[Event], baseline: Collection[str]) -> list[Block]:
    """The stretches of task, in order. Events that overlap make one block."""
    blocks: list[Block] = []
    for event in sorted(events, key=lambda event: event.onset):
        if not event.amplitude or event.trial_type in baseline:
            continue
        start, end = event.onset, event.onset + event.duration
        if blocks and (start < blocks[-1][1] - ROUNDING or start == blocks[-1][0]):
            start, earlier_end = blocks.pop()
            end = max(end, earlier_end)
        blocks.append((start, end))
    return blocks


def matching_time(seconds: float, ours: Sequence[Block], theirs: Sequence[Block]) -> float:
    """The time in another run that is as far through the same block, or the rest after it.

    If that run has fewer blocks, they are used again from the first.
    """
    if not (ours and theirs):
        return seconds
    begun = sum(start <= seconds + ROUNDING for start, _ in ours)
    if not begun:
        return theirs[0][0] - (ours[0][0] - seconds)
    place = (begun - 1) % len(theirs)
    (start, end), (their_start, their_end) = ours[begun - 1], theirs[place]
    if seconds < end:
        return their_start + (seconds - start) * (their_end - their_start) / (end - start)
    since = seconds - end
    if place + 1 == len(theirs):
        return their_end + since
    # A longer rest of ours must not reach into their next block, so theirs is stretched.
    their_rest = theirs[place + 1][0] - their_end
    our_rest = ours[begun][0] - end if begun < len(ours) else since
    return their_end + since * (their_rest / our_rest if our_rest > their_rest else 1.0)
