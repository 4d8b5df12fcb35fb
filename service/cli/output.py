"""What commands show in the terminal."""

import sys
import time
from collections.abc import Callable, Iterator
from contextlib import contextmanager
from typing import TYPE_CHECKING

if TYPE_CHECKING:
    from boldstream.service.storage.summary import Summary

Advance = Callable[[int, str], None]

_LOG_EVERY = 5.0  # seconds between lines where there is no terminal to redraw
_SHOWN = 5


def plain(text: str) -> str:
    """Make text one line, without the control characters that a terminal would act on."""
    return "".join(c if c.isprintable() else " " if c.isspace() else "?" for c in text)


@contextmanager
def progress(title: str, total: int) -> Iterator[Advance]:
    """A progress bar on stderr. Call what it yields with the count so far and a note."""
    if not sys.stderr.isatty():
        yield _log_lines(plain(title), total)
        return
    from rich import progress as bars
    from rich.console import Console

    with bars.Progress(
        bars.TextColumn("{task.description}", markup=False),
        bars.BarColumn(),
        bars.MofNCompleteColumn(),
        bars.TimeRemainingColumn(elapsed_when_finished=True),
        bars.TextColumn("{task.fields[note]}", markup=False),
        console=Console(stderr=True),
    ) as bar:
        task = bar.add_task(plain(title), total=total, note="")
        yield lambda done, note: bar.update(task, completed=done, note=plain(note))


def _log_lines(title: str, total: int) -> Advance:
    last = (-total, 0.0)

    def advance(done: int, note: str) -> None:
        nonlocal last
        tenth = done - last[0] >= total / 10
        if tenth or (done != last[0] and (done == total or time.monotonic() > last[1])):
            print(f"{title}: {done}/{total} {plain(note)}".rstrip(), file=sys.stderr, flush=True)
            last = done, time.monotonic() + _LOG_EVERY

    return advance


def print_summary(summary: "Summary") -> None:
    """A finished run in a few lines."""
    print(f"{plain(summary.run)}: {summary.volumes} volumes, {summary.fitted} fitted")
    if summary.after and not summary.pooled:
        print(f"Its maps are pooled with {plain(', '.join(summary.after))}.")
    if not summary.contrasts:
        print("No events were given, so there are motion and quality figures but no maps.")
    for name, contrast in summary.contrasts.items():
        if contrast.state == "waiting":
            print(f"{plain(name)}: could not be estimated from these volumes")
            continue
        print(
            f"{plain(name)}: {contrast.confirmed:,} voxels confirmed, "
            f"{contrast.provisional:,} provisional, {contrast.ruled_out or 0:,} ruled out"
        )
        if contrast.whole_brain:
            print(f"  laterality {contrast.whole_brain}")
        for detector, found in contrast.detectors.items():
            print(f"  {detector}: {found.voxels:,} voxels. {found.note}")
        for region in [r for r in contrast.regions if r.tier == "confirmed"][:_SHOWN]:
            place = ", ".join(f"{round(mm)}" for mm in region.centroid_mm)
            p = "" if region.p_corrected is None else f", corrected p {region.p_corrected:.3f}"
            print(
                f"  {region.voxels:6,} voxels around ({place}) mm, peak z {region.peak_z:.1f}{p}"
                + f": {region.label}" * bool(region.label)
            )
    if (names := summary.names) and names.why_not:
        print(f"The regions have no names, because {plain(names.why_not)}.")
    for change in summary.design.correction.in_words():
        print(change)
    if verdict := summary.verdict:
        print(f"Verdict: {verdict.level}")
        for reason in verdict.reasons:
            print(f"  {plain(reason)}")
