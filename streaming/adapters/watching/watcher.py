"""Sending what a scanner exports to a folder."""

import threading
import time
from collections.abc import Callable, Iterator
from dataclasses import dataclass
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.streaming.adapters.assembly.assembler import Assembler, Stack, Tell
from boldstream.streaming.adapters.assembly.pieces import Incomplete, NotAnImage
from boldstream.streaming.adapters.feed import Feed
from boldstream.streaming.adapters.options import Options
from boldstream.streaming.adapters.watching.folder import Folder, Signature, signature
from boldstream.streaming.adapters.watching.preallocation import Ending, Endings
from boldstream.streaming.adapters.watching.reader import Reader
from boldstream.streaming.messages.inbound import Structural, Volume

_POLL = 0.005  # seconds
_BATCH = 0.25  # seconds of reading, after which whatever is whole goes out
_SETTLE = 2.0  # seconds, at least, for a file whose zeros may be space set aside
_STALLED = 30.0
_STRANGERS = 200  # older files of other series, before the search for a run's start is given up
_RUN_GAP = 120 * 10**9  # ns between numbered files of one run


@dataclass
class _Pending:
    seen: Signature | None = None
    since: float = 0.0
    retry: float = 0.0
    reason: str | None = None
    ending: Ending | None = None  # while it may be half written


class Watcher:
    """Sends the files that appear from now on, and those changed after ``since`` (ns).

    It warns if nothing has come within ``patience`` seconds. `newest` is the time of the latest
    file that it has read, by the folder's clock.
    """

    def __init__(
        self,
        root: Path,
        feed: Feed,
        options: Options,
        since: int | None = None,
        patience: float = 60.0,
    ) -> None:
        self._folder, self._feed = Folder(root), feed
        self._reader = Reader(options.first_number, feed.warn)
        self._assembler = Assembler(options, feed.warn, feed.inform)
        files = self._folder.files()
        self._pending = {p: _Pending() for s, p in files if since is not None and s[0] > since}
        self._old: dict[Path, list[tuple[Signature, Path]]] = {}
        for found, path in files:
            if path not in self._pending:
                self._old.setdefault(path.parent, []).append((found, path))
        self.existing = len(files)
        self.newest = since if since is not None else files[-1][0][0] if files else 0
        self._endings = Endings(_SETTLE, _STALLED)
        self._images = self._others = 0
        self._patience, self._began = patience, time.monotonic()

    @property
    def idle(self) -> bool:
        return all(waiting.reason for waiting in self._pending.values())

    def run(self, stop: threading.Event, after_each: Callable[[], None] = lambda: None) -> None:
        while not stop.wait(_POLL):
            self.step()
            after_each()

    def step(self) -> None:
        fresh = sorted(self._folder.changes(), key=lambda path: signature(path) or (0, 0))
        self._pending |= {path: self._pending.get(path) or _Pending() for path in fresh}
        until = time.monotonic() + _BATCH
        for path, waiting in list(self._pending.items()):
            self._try(path, waiting, bool(fresh))
            if time.monotonic() > until:
                break
        again, self._reader.numbering.again = self._reader.numbering.again, []
        self._pending |= {path: _Pending() for path in again}
        for message in self._assembler.ready():
            self._feed.send(self._reader.timed(message))
        self._check_silence()

    def _try(self, path: Path, waiting: _Pending, stirred: bool) -> None:
        now = time.monotonic()
        if now - waiting.since > _STALLED and now < waiting.retry and not stirred:
            return
        if (found := signature(path)) is None:
            del self._pending[path]
            return
        if found != waiting.seen:
            waiting.seen, waiting.since = found, now
        elif now < waiting.retry:
            return
        still = now - waiting.since
        # Unchanged files are read again too: the other of a pair may have come, or a lock gone.
        waiting.retry = now + min(max(0.02, still / 4), 5.0)
        try:
            content = self._reader.read(path)
            if not self._is_whole(content.ending, waiting, now):
                return
            pieces = self._reader.placed(content)
        except InputError as error:
            self._failed(path, waiting, error, still)
            return
        del self._pending[path]
        self._images, self.newest = self._images + 1, max(self.newest, found[0])
        for piece in pieces:
            stack = self._assembler.add(piece)
            if stack and stack.pieces == 1 and (piece.index or (piece.instance or 1) > 1):
                self._catch_up(path, found, stack, piece.index or 0)

    def _is_whole(self, ending: Ending, waiting: _Pending, now: float) -> bool:
        if waiting.ending and waiting.ending != ending:  # the other of a pair may have grown
            waiting.since = now
        waiting.ending, still = ending, now - waiting.since
        held = (other.ending for other in self._pending.values() if other.ending)
        if not self._endings.is_whole(ending, still, held):
            waiting.retry = min(waiting.retry, now + 1.0)
            if still > _STALLED + _SETTLE and not waiting.reason:
                waiting.reason = "it ends in zeros, and seems to be only half written"
                self._feed.warn(f"An exported file is held back: {waiting.reason}.")
            return False
        self._endings.add(ending)
        for other in self._pending.values() if ending.blank else ():
            if other.ending and other.ending.sort == ending.sort:
                other.retry = now  # or newer files would overtake it
        return True

    def _failed(self, path: Path, waiting: _Pending, error: InputError, still: float) -> None:
        if isinstance(error, NotAnImage):
            self._others += 1
            del self._pending[path]
        elif still > (_STALLED if isinstance(error, Incomplete) else _SETTLE):
            if not waiting.reason and path.suffix.lower() not in (".json", ".txt", ".log", ".mat"):
                self._feed.warn(f"An exported file was not sent: {error}.")
            waiting.reason = str(error)
            if still > 20 * _STALLED or not isinstance(error, Incomplete):
                del self._pending[path]  # the folder tells us if it changes

    def _catch_up(self, path: Path, found: Signature, stack: Stack, number: int) -> None:
        """Read the start of a series that was under way before we were."""
        series, old = stack.series, self._old.get(path.parent, [])
        if series.family and number:  # each volume may have a folder of its own
            nearby = (
                f for d, fs in self._old.items() if d.parent == path.parent.parent for f in fs
            )
            old = sorted(nearby)
        strangers, later = 0, found[0]
        for before, other in reversed(old):
            if strangers > _STRANGERS or (series.numbered and later - before[0] > _RUN_GAP):
                break
            strangers += 1
            if signature(other) != before or other == path:
                continue
            try:
                content = self._reader.read(other)
                if content.ending.torn:
                    self._pending.setdefault(other, _Pending())
                    continue
                pieces = self._reader.placed(content)
            except InputError:
                continue
            for piece in pieces:
                same = piece.series.key == series.key
                kin = series.family is not None and piece.series.family == series.family
                earlier = piece.index is not None and piece.index < number
                if (same and (earlier or not series.numbered)) or (
                    kin and earlier and self._assembler.would_join(piece, stack)
                ):
                    self._assembler.add(piece)
                    strangers, later = 0, before[0]

    def _check_silence(self) -> None:
        if not self._folder.reachable:
            self._feed.warn("The export folder cannot be read. Is the share still mounted?")
        elif not self._images and 0 < self._patience < time.monotonic() - self._began:
            what = f"{self._others} new file(s), but no image," if self._others else "no new file"
            self._feed.warn(
                f"The export folder has had {what} in {self._patience:g} s. If the scanner is "
                "running, check the folder's path and the scanner's export setting."
            )
            self._patience = 0


def read_folder(
    root: Path, options: Options, warn: Tell, inform: Tell, advance: Callable[[int, int], None]
) -> Iterator[Volume | Structural]:
    """What a `Watcher` would send for the files that are there now."""
    paths = sorted(path for _, path in Folder(root).files())
    reader, assembler = Reader(options.first_number, warn), Assembler(options, warn, inform)
    for done, path in enumerate(paths, 1):
        try:
            for piece in reader.placed(reader.read(path)):
                assembler.add(piece)
        except InputError as error:
            small = (signature(path) or (0, 0))[1] < 132
            if not (isinstance(error, NotAnImage) or small):
                warn(f"An exported file was not read: {error}.")
        yield from map(reader.timed, assembler.ready(patient=True))
        advance(done, len(paths))
    yield from map(reader.timed, assembler.ready(final=True))
