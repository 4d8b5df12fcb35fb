"""From pieces that come in any order, to messages."""

import math
import re
import time
from collections import Counter
from collections.abc import Callable, Iterator
from dataclasses import replace

import numpy as np

from boldstream.algorithms.core.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.assembly.clocks import RunClock
from boldstream.streaming.adapters.assembly.layout import EchoSorter, Layout, Place, RepeatSorter
from boldstream.streaming.adapters.assembly.pieces import DAY, TIME_OF_DAY, Piece, Series, Slice
from boldstream.streaming.adapters.assembly.stacking import EchoWeights, Stacked, stacked
from boldstream.streaming.adapters.options import Options, fits
from boldstream.streaming.messages import checks, limits
from boldstream.streaming.messages.inbound import Structural, Volume
from boldstream.streaming.messages.series_kinds import BOLD

Tell = Callable[[str], None]

_QUIET = 3.0  # seconds, or 2 TR
_GIVE_UP = 60.0  # seconds until a volume that lacks slices is reported; they may still come
_MOST_SERIES = 64
_MOST_PIXELS = 2**29  # waiting, in one series


class Assembler:
    """Builds whole volumes from the pieces that a scanner sends.

    ``warn`` hears of data that cannot be sent, and ``inform`` of what is left out by design.
    """

    def __init__(self, options: Options, warn: Tell, inform: Tell) -> None:
        self._options, self._warn, self._inform = options, warn, inform
        self._stacks: dict[str, Stack] = {}

    def add(self, piece: Piece) -> "Stack | None":
        """The run that the piece joined, if it is wanted."""
        series, patterns = piece.series, self._options.series
        unwanted = series.unwanted
        if patterns and not series.structural:
            named = any(_asks_for(series, pattern) for pattern in patterns)
            unwanted = "not among the series asked for" if not named else None
        if unwanted or not piece.slices:
            self._inform(f"Left out of {series.label}: {series.unwanted or unwanted}.")
            return None
        stack = self._stacks.pop(series.key, None) or self._continued_stack(piece)
        stack = self._stacks[series.key] = stack or Stack(series, self._options, self._warn)
        stack.add(piece)
        if len(stacks := list(dict.fromkeys(self._stacks.values()))) > _MOST_SERIES:
            self._stacks = {k: s for k, s in self._stacks.items() if s is not stacks[0]}
        return stack

    def ready(self, final: bool = False, patient: bool = False) -> Iterator[Volume | Structural]:
        """What has become whole. Call it often.

        ``final`` says that nothing more will come, and ``patient`` that a pause means nothing.
        """
        stacks = list(dict.fromkeys(self._stacks.values()))
        newest = max((s.began for s in stacks if not s.series.structural), default=0.0)
        for stack in stacks:
            quiet = math.inf if final else 0.0 if patient else time.monotonic() - stack.heard
            # A volume that went out after the next run had begun would end that run.
            yield from stack.ready(quiet, patient, overtaken=newest > stack.heard + 1)

    def would_join(self, piece: Piece, stack: "Stack") -> bool:
        return (self._stacks.get(piece.series.key) or self._continued_stack(piece)) is stack

    def _continued_stack(self, piece: Piece) -> "Stack | None":
        """Find the run that a piece of a new series continues.

        Some exports begin a new series, or even a new study, for every volume.
        """
        if piece.series.family is None:
            return None
        same = (
            s for s in reversed(self._stacks.values()) if s.series.family == piece.series.family
        )
        stack = next(same, None)
        return stack if stack and stack.lacks(piece) else None


def _asks_for(series: Series, pattern: str) -> bool:
    """Tell whether ``--series`` selects this series.

    ``*bold*`` does not mean bold_SBRef, which would take the announcement meant for the run.
    """
    broad = re.search(r"[*?]", pattern) and not re.search("moco|sbref", pattern.lower())
    if series.unwanted and broad:
        return False
    # Of the aliases, a number is only ever asked for whole.
    names = (series.description, *(name for name in series.aliases if not name.isdecimal()))
    return pattern in (str(series.number), *series.aliases) or any(fits(n, pattern) for n in names)


def _far_apart(one: Piece, other: Piece) -> bool:
    """Whether the times of day are too far apart for the volumes of one run."""
    a, b = (piece.slices[0].clocks.get(TIME_OF_DAY) for piece in (one, other))
    if a is None or b is None or one.index is None or other.index is None:
        return False
    longest = limits.MAX_TR + 2 * abs(one.index - other.index) * max(one.series.tr or 0, 3)
    return min((a - b) % DAY, (b - a) % DAY) > longest


def _sorter(first: Piece) -> EchoSorter | RepeatSorter | None:
    if first.weighting is not None:
        return RepeatSorter()
    if first.series.unmarked_echoes > 1 and first.count:
        return EchoSorter(first.series.unmarked_echoes, first.count, first.series.tr or math.inf)
    return None


class Stack:
    """One run. ``owners`` has the key of the series that each volume came in."""

    def __init__(self, series: Series, options: Options, warn: Tell) -> None:
        self.series, self._options, self._warn = series, options, warn
        self.owners: dict[int | None, str] = {}
        self.pieces = 0
        self._layout = Layout()
        self._echo_times: list[float] = []
        self._unplaced: list[Piece] = []
        self._waiting: dict[int, dict[int, dict[Place, Slice]]] = {}  # by volume, then echo
        self._touched: set[int] = set()
        self._sent: set[int] = set()
        self._pixels = 0
        self.heard, self._reported = time.monotonic(), False
        self._ordered = False
        self._first: Stacked | None = None
        self._times: tuple[float, ...] | None = None
        self._weights: EchoWeights | None = None
        self.began = self.heard
        self._instances: set[int | None] = set()
        self._files: Counter[str] = Counter()  # by the key of their series
        self._latest: Piece | None = None
        self._sorter: EchoSorter | RepeatSorter | None = None
        self._clock = RunClock(series, warn)
        self._held: list[tuple[int, Stacked]] = []  # until the TR is known

    def lacks(self, piece: Piece) -> bool:
        """Whether this run has had a series for each volume, and the piece's could be the next."""
        if self._latest and _far_apart(self._latest, piece):
            return False
        if piece.index is not None:
            distinct = len(set(self.owners.values())) == len(self.owners)
            return distinct and piece.index not in self.owners
        most = (self._layout.count or math.inf) * self._layout.echoes
        return piece.instance not in self._instances and max(self._files.values()) <= most

    def add(self, piece: Piece) -> None:
        self.heard, self._reported, self._ordered = time.monotonic(), False, piece.ordered
        self.pieces += 1
        self.owners.setdefault(piece.index, piece.series.key)
        self._files[piece.series.key] += 1
        self._instances.add(piece.instance)
        self._latest, series = piece, self.series
        if self.pieces == 1:
            self._sorter = _sorter(piece)
            if series.caveat:
                self._warn(f"{series.label[0].upper()}{series.label[1:]} {series.caveat}.")
        # A diffusion series may only show what it is after its first, unweighted volume.
        if (
            series.kind == BOLD
            and piece.series.kind not in (None, BOLD)
            and not self._clock.settled
        ):
            self.series = replace(series, kind=piece.series.kind)
        if self._pixels > _MOST_PIXELS:
            self._warn(f"Too much of {self.series.label} makes no whole volume; it is dropped.")
            self._unplaced, self._waiting, self._touched, self._pixels = [], {}, set(), 0
            self._sorter = _sorter(piece)
        self._pixels += sum(each.pixels.size for each in piece.slices)
        for each in self._sorter.add(piece) if self._sorter else [piece]:
            self._take(each)

    def _take(self, piece: Piece) -> None:
        if piece.echo_time not in self._echo_times:
            self._echo_times = sorted([*self._echo_times, piece.echo_time])
        self._layout.add(piece, self._echo(piece))
        self._unplaced.append(piece)

    def ready(
        self, quiet: float, patient: bool = False, overtaken: bool = False
    ) -> Iterator[Volume | Structural]:
        """``quiet`` is how many seconds ago the last piece came."""
        if isinstance(self._sorter, RepeatSorter) and (overtaken or quiet > _QUIET):
            for piece in self._sorter.flush(math.isinf(quiet)):
                self._take(piece)
        yield from self._assemble(quiet)
        if self._held and not self._clock.settled:
            # With no hurry, the clocks of the whole run give the best TR.
            known = not patient and (overtaken or self._clock.is_known())
            if self._is_timed and self._clock.runs and not known and quiet <= self._clock.patience:
                return
            self._clock.settle()
        while self._held:
            try:
                yield self._volume(*self._held.pop(0))
            except ValueError as error:
                self._warn(f"A volume of {self.series.label} was not sent: {error}.")

    @property
    def _is_timed(self) -> bool:
        """Tell whether this run's volumes must be evenly spaced.

        Diffusion and ASL need not be evenly spaced, and nothing is fitted to them.
        """
        wanted = self.series.kind in (None, BOLD) or self.series.tr is None
        return wanted and self._options.tr is None

    def _assemble(self, quiet: float) -> Iterator[Structural]:
        """Whole volumes join those that are held. A structural image needs no TR."""
        if not self._is_unfinished:
            return
        if settled := quiet > max(_QUIET, 2 * (self._tr or 0)):
            self._layout.settle(math.isinf(quiet) or self.series.structural)
        layout, wanted = self._layout, 1 if self.series.structural else self._options.echo
        # Some scanners announce no second echo; only the first volume has to wait and see.
        unsure = wanted is None and not self._sent and layout.echoes == 1 and not settled
        if layout.count is not None:
            self._place(wanted)
            for index in [] if unsure and len(self._waiting) < 2 else sorted(self._touched):
                self._touched.discard(index)
                echoes = range(1, layout.echoes + 1) if wanted is None else [wanted]
                if all(len(self._waiting[index].get(e, ())) >= layout.count for e in echoes):
                    yield from self._finish(index)
        if quiet > _GIVE_UP and not self._reported and self._is_unfinished:
            self._reported = True
            if wanted and wanted > layout.echoes:
                self._warn(f"There is no echo {wanted} in {self.series.label}.")
            else:
                self._warn(
                    f"In {self.series.label}, {len(self._waiting) or 1} volume(s) lack slices or "
                    "echoes, and were not sent."
                )

    @property
    def _tr(self) -> float | None:
        return self._options.tr or self._clock.tr

    @property
    def _is_unfinished(self) -> bool:
        return bool(self._unplaced or self._waiting or (self._sorter and self._sorter.waiting))

    def _echo(self, piece: Piece) -> int:
        return piece.echo or self._echo_times.index(piece.echo_time) + 1

    def _place(self, wanted: int | None) -> None:
        for piece in self._unplaced:
            index, echo = self._layout.index(piece) or 0, self._echo(piece)
            if index not in self._sent:
                echoes = self._waiting.setdefault(index, {})
                self._touched.add(index)
                if wanted in (None, echo):
                    echoes.setdefault(echo, {}).update({s.place: s for s in piece.slices})
                    continue
            self._pixels -= sum(each.pixels.size for each in piece.slices)
        self._unplaced = []

    def _finish(self, index: int) -> Iterator[Structural]:
        echoes = [list(slices.values()) for _, slices in sorted(self._waiting.pop(index).items())]
        self._pixels -= sum(each.pixels.size for slices in echoes for each in slices)
        self._sent.add(index)
        series = self.series
        try:
            images = [stacked(slices, self._ordered) for slices in echoes]
            if series.structural:
                yield Structural.of(series.run, images[0].data, images[0].affine, series.study)
                return
            if len(images) > 1:
                self._weights = self._weights or EchoWeights(
                    images, self._echo_times[: len(images)]
                )
            self._held.append(
                (index, self._weights.combine(images) if self._weights else images[0])
            )
            if self._is_timed:
                self._clock.add(index, echoes[0])
        except ValueError as error:
            self._warn(f"A volume of {series.label} was not sent: {error}.")

    def _volume(self, index: int, image: Stacked) -> Volume:
        series, tr = self.series, self._tr
        if tr is None:
            raise InputError("its headers give no TR; set it with --tr")
        checks.check_tr(tr)
        checks.check_range(index, "its number", 0, limits.MAX_VOLUMES - 1)
        # The first volume's times can be rubbish, and those of others jitter.
        if image.times and max(image.times) < tr and (self._times is None or index in (1, 2)):
            self._times = image.times
        return Volume(
            series.run,
            index,
            image.data,
            self._steady(image),
            tr,
            slice_times=self._times if len(self._times or ()) == image.data.shape[2] else None,
            slice_axis=series.slice_axis,
            phase_axis=series.phase_axis,
            series=series.description,
            volumes=series.volumes if 1 < (series.volumes or 0) <= limits.MAX_VOLUMES else None,
            slope=image.slope,
            intercept=image.intercept,
            study=series.study,
            kind=series.kind,
            follows=series.follows,
            sides=series.sides,
        )

    def _steady(self, image: Stacked) -> F64:
        """Keep the run's first grid, even if the scanner makes its slices follow the head."""
        first = self._first = self._first or image
        change = np.abs(image.affine - first.affine)
        if change[:3, :3].max() < 0.15 * np.abs(first.affine[:3, :3]).max() and change.max() < 20:
            return first.affine
        return image.affine
