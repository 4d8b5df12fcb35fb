"""How early, complete and steady the maps of real task runs are, and how safe the advice."""

from collections.abc import Iterator, Mapping, Sequence
from dataclasses import dataclass, field
from functools import partial

import numpy as np
from msgspec.structs import replace
from scipy import stats

from boldstream.algorithms.core.arrays import Bools
from boldstream.service.protocols.setup import Setup
from boldstream.service.validation.experiment import Experiment, Figure, met
from boldstream.service.validation.runs import History, Scan, analyse, regions_of, within_steps
from boldstream.streaming.files.images import read_image

_YARDSTICK = "offline_z.nii.gz"


@dataclass(frozen=True)
class _Measured:
    live: History
    offline: Mapping[str, Bools] = field(default_factory=dict)


def task_maps(scans: Sequence[Scan]) -> Experiment:
    def figures(outcomes: list[_Measured]) -> list[Figure]:
        return [
            Figure(f"{scan.name}, {contrast}: {row.name}", row.measured, row.against, row.verdict)
            for scan, found in zip(scans, outcomes, strict=True)
            for contrast, offline in found.offline.items()
            for row in _figures(found.live, contrast, offline)
        ]

    return Experiment("The task scans", [partial(_trial, scan) for scan in scans], figures)


def _trial(scan: Scan) -> _Measured:
    live = analyse(scan.whole.volumes(), scan.setup)
    beside = scan.whole.path.with_name(_YARDSTICK)
    if beside.exists() and len(live.last) == 1:
        z = dict.fromkeys(live.last, np.nan_to_num(read_image(beside)[0]))
    else:
        z = {
            name: m.z for name, m in analyse(scan.whole.volumes(), _usual(scan.setup)).last.items()
        }
    return _Measured(
        live,
        {
            name: each > stats.norm.isf(0.05 / max(int(np.count_nonzero(each)), 1))
            for name, each in z.items()
        },
    )


def _usual(setup: Setup) -> Setup:
    """The model of an ordinary offline analysis."""
    protocol = setup.protocol
    steps = replace(protocol.preprocessing, smoothing_mm=6.0)
    design = replace(protocol.design, ar_order=1)
    return replace(setup, protocol=replace(protocol, preprocessing=steps, design=design))


def _figures(live: History, contrast: str, offline: Bools) -> Iterator[Figure]:
    history, final = live.confirmed[contrast], live.last[contrast].confirmed_mask
    if not final.any():
        yield Figure("confirmed at the end", "nothing")
        return
    yield Figure("first confirmed", f"volume {live.first(contrast)}; {final.sum():,} at the end")
    if offline.any():
        yield Figure("share of the offline map", f"{final[offline].mean():.0%}")
        reached = [live.first(contrast, region) for region in regions_of(offline)[:2]]
        said = " and ".join("never" if index is None else f"volume {index}" for index in reached)
        yield Figure("offline's two largest regions", said)
        far = 1 - within_steps(offline, 2)[final].mean()
        yield Figure("over two steps from offline", f"{far:.0%}", "at most 25%", met(far <= 0.25))
    lowest = live.lowest_share(contrast)
    yield Figure("lowest count, of the highest so far", f"{lowest:.0%}", "70%", met(lowest >= 0.7))
    yield Figure("global_effect", "raised" if "global_effect" in live.rules else "not raised")
    if (index := live.rules.get("evidence")) is None:
        yield Figure("advice to stop", "none")
        return
    then = history[max(each for each in history if each <= index)]
    large = [region for region in regions_of(final) if region.sum() >= final.sum() / 10]
    share, absent = then[final].mean(), sum(not then[region].any() for region in large)
    yield Figure(
        "advice to stop",
        f"volume {index}, with {share:.0%} of the final map; {absent} large regions absent",
        "60%; none",
        met(share >= 0.6 and not absent),
    )
