"""The corrections that a run's doubts call for."""

import math
from dataclasses import dataclass

from boldstream.algorithms.response.blocks import blocks_of
from boldstream.algorithms.response.lapses import Lapse
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.protocols.correction import Correction, Span, joined

_TAIL = 8.0  # seconds after a block, in which the model still expects a response


@dataclass(frozen=True)
class Remedy:
    """What mends the doubt that ``rule`` raised. ``correction`` includes those made before."""

    rule: str
    label: str
    correction: Correction


def remedies(run: Snapshot) -> list[Remedy]:
    made = run.design.correction
    shift = run.response.shift
    found = []
    if shift and shift.is_in_doubt:
        way = "later" if shift.seconds > 0 else "earlier"
        label = f"Shift the design {abs(shift.seconds):g} s {way}"
        found.append(Remedy("timing", label, Correction(made.shift_s + shift.seconds, made.ignore)))
    if spans := [_span(run, lapse) for lapse in run.response.lapses]:
        label = "Leave out " + " and ".join(f"{start:g} to {end:g} s" for start, end in spans)
        ignore = joined([*made.ignore, *spans])
        found.append(Remedy("lapse", label, Correction(made.shift_s, ignore)))
    return found


def _span(run: Snapshot, lapse: Lapse) -> Span:
    """A lapse that goes on takes the blocks with it that have begun, but are not judged yet."""
    end = lapse.to_s
    if not lapse.is_over:
        now = (run.index + 1) * run.tr
        end = max(end, *(block.end for block in blocks_of(run.events) if block.start < now))
    return float(math.floor(max(lapse.from_s, 0))), float(math.ceil(end + _TAIL))
