"""The service: its sockets, and the loop that takes messages."""

import logging
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from time import perf_counter

from boldstream.algorithms.errors import InputError
from boldstream.service.config import Config
from boldstream.service.metrics import Metrics
from boldstream.service.pipeline.warm_up import warm_up
from boldstream.service.protocols.library import Library
from boldstream.service.runs.session import Session
from boldstream.service.runs.store import Store
from boldstream.service.web.app import make_app
from boldstream.service.web.listener import HttpListener
from boldstream.streaming import MessageError, Outbound, Publisher, RunState, Subscriber, decode
from boldstream.streaming.codec import Frame

log = logging.getLogger(__name__)


class Server:
    """Binds everything when it is made. `run` serves until `stop` is set."""

    def __init__(self, config: Config, library: Library) -> None:
        self.ready, self.stop = threading.Event(), threading.Event()
        self._metrics = Metrics()
        with ExitStack() as stack:
            self.subscriber = stack.enter_context(Subscriber(config.input))
            self.publisher = stack.enter_context(Publisher(config.output))
            self.http = stack.enter_context(closing(HttpListener(config.http)))
            self.store = Store(Path(config.data_dir))
            session = Session(self.store, library, self._emit, config.silence_s)
            self._session = stack.enter_context(closing(session))
            self._open = stack.pop_all()

    def run(self) -> None:
        with self._open:
            self.http.start(make_app(self.ready.is_set, self._metrics))
            warm_up()
            self.ready.set()
            log.info("ready")
            while not self.stop.is_set():
                if (frames := self.subscriber.receive(0.1)) is not None:
                    self._take(frames)
                self._session.tick()

    def _take(self, frames: Sequence[Frame]) -> None:
        arrived = perf_counter()
        try:
            message = decode(frames)
        except MessageError as error:
            self._emit(RunState(error.run, error.index, "refused", str(error)))
            return
        try:
            self._session.handle(message, arrived)
        except InputError as error:
            index = getattr(message, "index", None)
            self._emit(RunState(message.run, index, "refused", f"{message.topic}: {error}"))

    def _emit(self, message: Outbound) -> None:
        self.publisher.publish(message)
        self._metrics.observe(message)
        if isinstance(message, RunState):
            detail = message.reason or message.folder or ""
            log.info("run %r %s %s", message.run, message.state, detail)
