"""The service: its sockets, and the loop that takes messages."""

import gc
import logging
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from time import perf_counter

from boldstream.algorithms.errors import InputError
from boldstream.service.board import Board
from boldstream.service.config import Config
from boldstream.service.consulting import Consulting
from boldstream.service.logs import log_result
from boldstream.service.metrics import Metrics
from boldstream.service.protocols.library import Library
from boldstream.service.runs.session import Session
from boldstream.service.runs.store import Store
from boldstream.service.runs.warm_up import warm_up
from boldstream.service.security import Access
from boldstream.service.tuning import release_memory, tune_process
from boldstream.service.web.app import make_app
from boldstream.service.web.context import Context
from boldstream.service.web.listener import HttpListener
from boldstream.service.webhook import Webhook
from boldstream.streaming import (
    Alert,
    MessageError,
    Outbound,
    Publisher,
    Quality,
    RunState,
    Subscriber,
    Volume,
    decode,
)
from boldstream.streaming.codec import Frame

log = logging.getLogger(__name__)

_IDLE = 0.05  # seconds
# A backlog is no silence, but endless rubbish must not keep a run open.
_TICK_ANYWAY = 30.0


class Server:
    """Binds everything when it is made. `run` serves until `stop` is set."""

    def __init__(self, config: Config, library: Library) -> None:
        self.ready, self.stop = threading.Event(), threading.Event()
        self.access = access = Access(config)
        self._metrics, self._board = metrics, board = Metrics(), Board(self._emit)
        self._webhook: Webhook | None = None
        with ExitStack() as stack:
            self.subscriber = stack.enter_context(Subscriber(config.input, access.keys))
            self.publisher = stack.enter_context(
                Publisher(config.output, access.keys, board.open_alerts)
            )
            self.http = stack.enter_context(closing(HttpListener(config.http, access.tls)))
            self.store = stack.enter_context(closing(Store(Path(config.data_dir))))
            if config.webhook:
                webhook = Webhook(config.webhook, metrics.webhook_failures.inc)
                self._webhook = stack.enter_context(closing(webhook))
            session = Session(self.store, library, self._emit, board, metrics, config.silence_s)
            self._session = stack.enter_context(closing(session))
            self.sources = None
            if config.sources:
                from boldstream.service.sources import Sources  # DICOM is slow to import

                place = self.subscriber.endpoint, access.keys, config.insecure
                sources = Sources(config.sources, *place, self.store.agenda.parent)
                self.sources = stack.enter_context(closing(sources))
            self._consulting = stack.enter_context(
                closing(
                    Consulting(lambda id: self._context.snapshot(id), self._emit, board.changed)
                )
            )
            self._context = Context(session, board, self.store, metrics, access, self._consulting)
            self._open = stack.pop_all()
        self._watch()

    def run(self) -> None:
        tune_process()
        with self._open:
            self.http.start(make_app(self._context))
            if self.sources:
                self.sources.start()
            warm_up()
            gc.freeze()
            with self._session.lock:
                self.subscriber.ledger.due.update(self._session.recover())
            self._board.ready = True
            self._board.changed()
            self.ready.set()
            log.info("ready")
            self._serve()

    def _serve(self) -> None:
        ticked, saved = perf_counter(), 0
        while not self.stop.is_set():
            frames = self.subscriber.receive(_IDLE)
            with self._session.lock:
                if frames is not None:
                    self._take(frames)
                if frames is None or perf_counter() - ticked > _TICK_ANYWAY:
                    self._session.tick()
                    self.publisher.welcome()
                    ticked = perf_counter()
            if saved != self._board.saved and not self._session.saver.unsaved:
                saved = self._board.saved
                release_memory()

    def _take(self, frames: Sequence[Frame]) -> None:
        arrived = perf_counter()
        try:
            message = decode(frames)
        except MessageError as error:
            self._emit(RunState(error.run, error.index, "refused", str(error)))
            return
        self._metrics.received.inc(isinstance(message, Volume))
        try:
            self._session.handle(message, arrived, self.subscriber.stamp)
        except Exception as error:
            if not isinstance(error, InputError):  # one message must never stop the service
                log.exception("could not handle a %s message", message.topic)
            index = getattr(message, "index", None)
            self._emit(RunState(message.run, index, "refused", f"{message.topic}: {error}"))

    def _emit(self, message: Outbound) -> None:
        self.publisher.publish(message)
        self._board.observe(message)
        self._metrics.observe(message)
        log_result(message)
        if isinstance(message, Quality) and (run := self._board.run) and run.name == message.run:
            self._consulting.follow(run)
        if self._webhook and isinstance(message, Alert) and not message.acknowledged:
            self._webhook.post(message)

    def _watch(self) -> None:
        metrics, session = self._metrics, self._session

        def backlog() -> int:
            held = sum(len(live.order.held) for live in list(session.open.values()))
            return held + self.subscriber.backlog

        def troubled() -> bool:
            runs = [*session.open.values(), *session.saver.unsaved.values()]
            return any(live.journal.trouble for live in runs)

        metrics.watch("ready", "1 once volumes are taken at full speed", self.ready.is_set)
        metrics.watch("runs_open", "Runs in progress", lambda: len(session.open))
        metrics.watch("backlog_volumes", "Volumes held by us or by our senders", backlog)
        metrics.watch("journal_failing", "1 while the disk takes no records", troubled)
        metrics.watch("disk_free_bytes", "In the data folder", self.store.free_bytes)
        metrics.watch("alerts_open", "Not acknowledged", lambda: len(self._board.open_alerts()))
        metrics.watch_clients("sender", lambda: self.subscriber.connections)
        metrics.watch_clients("subscriber", lambda: self.publisher.connections)
        metrics.watch_clients("console", lambda: self._context.viewers)
