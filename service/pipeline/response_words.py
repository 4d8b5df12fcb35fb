"""What is known of the response, in the sentences that alerts, the console and reports share."""

from boldstream.algorithms.response.lapses import Lapse
from boldstream.algorithms.response.watch import Shift
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.streaming import Map

_OR_ELSE = {
    "swapped": " It fits as well if the conditions are swapped, such as left and right.",
    "falls": " It fits as well if task and rest are swapped, or the signal falls with the task.",
    None: "",
}


def shift_in_words(shift: Shift | None) -> str:
    if shift is None:
        return "There is too little data to measure when the response comes."
    way = "later" if shift.seconds > 0 else "earlier"
    measured = f"{abs(shift.seconds):g} s {way} than the design"
    if not shift.seconds:
        measured = "with no shift"
    if shift.state == "unclear":
        return f"No response is clear enough to time. The best fit, {measured}, may be chance."
    if shift.state == "on time":
        return f"The response is on time: it fits best {measured}."
    verb = "comes" if shift.state == "off" else "may come"
    about = f"about {abs(shift.seconds):.0f} s {way} than the design"
    return f"The response {verb} {about}.{_OR_ELSE[shift.or_else]}"


def lapse_in_words(lapse: Lapse) -> str:
    if lapse.is_over:
        return f"The blocks from {lapse.from_s:.0f} to {lapse.to_s:.0f} s got no response."
    return f"The response has stopped: the blocks from {lapse.from_s:.0f} s on got none."


def on_ruling_out(run: Snapshot, found: Map) -> str | None:
    """A warning to show with a map's ruled-out voxels, or why it has none."""
    if not found.ruled_out:
        if run.response.is_in_doubt or run.design.doubts:
            return "Nothing is ruled out while the timing, the subject or the design is in doubt."
        if found.state == "ready" and not any(each.confirmed for each in run.maps.values()):
            return "Nothing is ruled out until the run has confirmed a response somewhere."
        return None
    others = [each.typical_percent for each in run.maps.values() if each.typical_percent]
    typical = found.typical_percent or min(others, default=None)
    least = run.protocol.detection.least_effect_percent
    if typical is None or typical >= least:
        return None
    return (
        f"This run's confirmed response is typically {typical:.2g}%, under the {least:g}% that is "
        "ruled out. So tissue that is ruled out may work just as much."
    )
