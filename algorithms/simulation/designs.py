"""Invented paradigms, for runs in which nobody did anything."""

import numpy as np

from boldstream.algorithms.glm.events import Event


def blocks(length: float, seconds: float, start: float | None = None) -> list[Event]:
    """Task and rest of ``length`` s each, over a run of ``seconds``; rest first by default."""
    onsets = np.arange(length if start is None else start, seconds - length / 2, 2 * length)
    return [Event(float(onset), min(length, seconds - onset)) for onset in onsets.tolist()]


def random_design(rng: np.random.Generator, seconds: float, event_related: bool) -> list[Event]:
    """Blocks of 10 to 30 s, or brief events a jittered 2 to 20 s apart."""
    if not event_related:
        length = rng.uniform(10, 30)
        return blocks(length, seconds, rng.uniform(0, 2 * length))
    gaps = rng.uniform(2, rng.uniform(8, 20), int(seconds / 2) + 1)
    duration = float(rng.choice([0.0, 1.0, 2.0]))
    return [Event(onset, duration) for onset in gaps.cumsum().tolist() if onset < seconds - 4]
