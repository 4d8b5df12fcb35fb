"""Adapters, as the commands and the service's configuration ask for them."""

import re
import threading
import time
from collections.abc import Callable, Sequence
from contextlib import ExitStack, suppress
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.service.server.config import OLDER_PORTS, PORTS, Source, split_address
from boldstream.streaming import Sender
from boldstream.streaming.adapters.assembly.pieces import anonymous
from boldstream.streaming.adapters.feed import Feed
from boldstream.streaming.adapters.receivers.base import Hosts, Receiver
from boldstream.streaming.adapters.receivers.tcp import TcpReceiver
from boldstream.streaming.adapters.watching.watcher import Watcher
from boldstream.streaming.files.atomic import write_whole
from boldstream.streaming.transport.endpoints import is_loopback

_OUTAGE = 3600.0  # seconds for which files that came while we were down are still wanted


class Adapter:
    """Watches or listens from when it is made. ``state`` is a folder for its bookmark."""

    def __init__(
        self, source: Source, to: str, key: Path | None, insecure: bool, state: Path | None = None
    ) -> None:
        self._serve: Callable[[threading.Event], None]
        with ExitStack() as stack:
            self.sender = Sender(to, timeout=None, key=key)
            stack.callback(self.sender.abandon)
            self._feed = feed = Feed(source.kind, self.sender.send)
            if source.kind == "folder":
                folder = Path(source.folder or "")
                mark = _Bookmark(state / f".watch-{anonymous(str(folder))}") if state else None
                since = 0 if source.existing else mark.read() if mark else None
                watcher = Watcher(folder, feed, source.options, since, source.patience_s)
                self.place = f"{folder} ({watcher.existing:,} files there now)"
                self._serve = lambda stop: watcher.run(stop, lambda: self._note(watcher, mark))
            else:
                receiver, self.place = _listen(source, feed, insecure)
                stack.callback(receiver.close)
                self._serve = receiver.run
            self._open = stack.pop_all()

    def run(self, stop: threading.Event) -> None:
        while not stop.is_set():
            try:
                self._serve(stop)
            except Exception as error:  # its text could name a patient's file
                self._feed.warn(f"An adapter failed ({type(error).__name__}), and goes on.")
                stop.wait(1.0)

    def close(self) -> None:
        self._open.close()

    def _note(self, watcher: Watcher, mark: "_Bookmark | None") -> None:
        if mark and watcher.idle and not self.sender.backlog:
            mark.write(watcher.newest)


class Sources:
    """The adapters that run inside the service."""

    def __init__(
        self, sources: Sequence[Source], to: str, keys: Path | None, insecure: bool, state: Path
    ) -> None:
        to = to.replace("//0.0.0.0:", "//127.0.0.1:").replace("//[::]:", "//[::1]:")
        key = keys / "service.key_secret" if keys else None
        self.adapters: list[Adapter] = []
        self._stop = threading.Event()
        self._threads: list[threading.Thread] = []
        try:
            for source in sources:
                self.adapters.append(Adapter(source, to, key, insecure, state))
        except InputError:
            self.close()
            raise

    def start(self) -> None:
        for adapter in self.adapters:
            self._threads.append(
                threading.Thread(target=adapter.run, args=[self._stop], daemon=True)
            )
            self._threads[-1].start()

    def close(self) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join(2.0)
        for adapter in self.adapters:
            adapter.close()


class _Bookmark:
    """The time of the newest file that the service has had, by the folder's own clock."""

    def __init__(self, path: Path) -> None:
        self._path, self._written = path, (0, 0.0)

    def read(self) -> int | None:
        with suppress(OSError, ValueError):
            if time.time() - self._path.stat().st_mtime < _OUTAGE:
                return int(self._path.read_text())
        return None

    def write(self, newest: int) -> None:
        age = time.monotonic() - self._written[1]
        if age > (1.0 if newest != self._written[0] else 60.0):
            self._written = newest, time.monotonic()
            with suppress(OSError):  # a full disk has its own alert
                write_whole(self._path, str(newest).encode(), durable=False)


def _listen(source: Source, feed: Feed, insecure: bool) -> tuple[Receiver, str]:
    """A receiver and where it listens: on the port that is given, else on its usual ones."""
    host, port, usual = listen_address(source.listen, PORTS[source.kind])
    risk = (
        f"send images to {host}; name the scanner with --allow ADDRESS "
        "(in the configuration, allow)"
    )
    hosts, make = allowed_hosts(source.allow, host, insecure, risk), _receiver(source.kind)
    older = OLDER_PORTS.get(source.kind) if usual else None
    try:
        receiver = make(host, port, hosts, feed, source.options)
    except InputError as error:
        if older is None:
            raise
        receiver = make(host, older, hosts, feed, source.options)
        feed.warn(f"Listening only on port {older}: {error}.")
    else:
        if older is not None and isinstance(receiver, TcpReceiver):
            try:
                receiver.listen_also(older)
                return receiver, f"{host}:{port} and {host}:{older}"
            except InputError as error:
                feed.warn(f"Listening only on port {port}: {error}.")
    return receiver, f"{host}:{receiver.port}"


def listen_address(listen: str | None, usual_port: int) -> tuple[str, int, bool]:
    """A ``listen`` setting's host and port, and whether it left the port out."""
    address = (listen or "127.0.0.1").strip()
    usual = bool(re.fullmatch(r"\[.+\]|[^:]*[^:0-9][^:]*", address))
    return *split_address(f"{address}:{usual_port}" if usual else address), usual


def allowed_hosts(allow: Sequence[str], host: str, insecure: bool, risk: str) -> Hosts:
    """Who may connect. ``risk`` says what other machines could do, and how to prevent it."""
    if allow or is_loopback(host):
        return Hosts(allow)
    if not insecure:
        raise InputError(f"other machines could {risk}, or give --insecure")
    return Hosts(["0.0.0.0/0", "::/0"])


def _receiver(kind: str) -> Callable[..., Receiver]:
    from boldstream.streaming.adapters.receivers import afni, pyneal, store, vsend

    kinds: dict[str, Callable[..., Receiver]] = {
        "dicom": store.StoreReceiver,
        "pyneal": pyneal.PynealReceiver,
        "afni": afni.AfniReceiver,
        "vsend": vsend.VsendReceiver,
    }
    return kinds[kind]
