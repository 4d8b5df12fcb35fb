"""From pieces that come in any order, to messages."""

import math
import re
import time
from collections.abc import Callable, Iterator

import numpy as np

from boldstream.algorithms.arrays import F64
from boldstream.algorithms.errors import InputError
from boldstream.streaming import checks, limits
from boldstream.streaming.adapters.layout import Layout, Place
from boldstream.streaming.adapters.options import Options, fits
from boldstream.streaming.adapters.pieces import Piece, Series, Slice
from boldstream.streaming.adapters.stacking import EchoWeights, Image, stacked
from boldstream.streaming.inbound import Structural, Volume

Tell = Callable[[str], None]

_QUIET = 3.0  # seconds, or 2 TR
_GIVE_UP = 60.0  # seconds until a volume that lacks slices is reported; they may still come
_MOST_SERIES = 64
_MOST_PIXELS = 2**29  # waiting, in one series


class Assembler:
    """``warn`` hears of data that cannot be sent, and ``inform`` of what is left out by design."""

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
        stack = self._stacks.pop(series.key, None) or self._kin(piece)
        stack = self._stacks[series.key] = stack or Stack(series, self._options, self._warn)
        stack.add(piece)
        if len(stacks := list(dict.fromkeys(self._stacks.values()))) > _MOST_SERIES:
            self._stacks = {k: s for k, s in self._stacks.items() if s is not stacks[0]}
        return stack

    def ready(self, final: bool = False, patient: bool = False) -> Iterator[Volume | Structural]:
        """What has become whole. Call it often.

        ``final`` says that nothing more will come, and ``patient`` that a pause means nothing.
        """
        for stack in dict.fromkeys(self._stacks.values()):
            quiet = math.inf if final else 0.0 if patient else time.monotonic() - stack.heard
            yield from stack.ready(quiet)

    def would_join(self, piece: Piece, stack: "Stack") -> bool:
        return (self._stacks.get(piece.series.key) or self._kin(piece)) is stack

    def _kin(self, piece: Piece) -> "Stack | None":
        """Siemens XA can begin a new series for every volume."""
        if piece.series.family is None:
            return None
        same = (
            s for s in reversed(self._stacks.values()) if s.series.family == piece.series.family
        )
        stack = next(same, None)
        if stack is None or piece.index in stack.owners:
            return None
        return stack if len(set(stack.owners.values())) == len(stack.owners) else None


def _asks_for(series: Series, pattern: str) -> bool:
    """``*bold*`` does not mean bold_SBRef, which would take the announcement meant for the run."""
    broad = re.search(r"[*?]", pattern) and not re.search("moco|sbref", pattern.lower())
    if series.unwanted and broad:
        return False
    return pattern == str(series.number) or fits(series.description, pattern)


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
        self._first: Image | None = None
        self._times: tuple[float, ...] | None = None
        self._weights: EchoWeights | None = None

    def add(self, piece: Piece) -> None:
        self.heard, self._reported, self._ordered = time.monotonic(), False, piece.ordered
        self.pieces += 1
        self.owners.setdefault(piece.index, piece.series.key)
        if self._pixels > _MOST_PIXELS:
            self._warn(f"Too much of {self.series.label} makes no whole volume; it is dropped.")
            self._unplaced, self._waiting, self._touched, self._pixels = [], {}, set(), 0
        if piece.echo_time not in self._echo_times:
            self._echo_times = sorted([*self._echo_times, piece.echo_time])
        self._layout.add(piece, self._echo(piece))
        self._unplaced.append(piece)
        self._pixels += sum(each.pixels.size for each in piece.slices)

    def ready(self, quiet: float) -> Iterator[Volume | Structural]:
        """``quiet`` is how many seconds ago the last piece came."""
        if not (self._unplaced or self._waiting):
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
        if quiet > _GIVE_UP and not self._reported and (self._unplaced or self._waiting):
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
        return self._options.tr or self.series.tr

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

    def _finish(self, index: int) -> Iterator[Volume | Structural]:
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
            yield self._volume(index, self._weights.combine(images) if self._weights else images[0])
        except ValueError as error:
            self._warn(f"A volume of {series.label} was not sent: {error}.")

    def _volume(self, index: int, image: Image) -> Volume:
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
        )

    def _steady(self, image: Image) -> F64:
        """Where the scanner makes its slices follow the head, the run keeps its first grid."""
        first = self._first = self._first or image
        change = np.abs(image.affine - first.affine)
        if change[:3, :3].max() < 0.15 * np.abs(first.affine[:3, :3]).max() and change.max() < 20:
            return first.affine
        return image.affine
