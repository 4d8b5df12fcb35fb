"""The service: its sockets, and the loop that takes messages."""

import gc
import logging
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path
from time import perf_counter

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline.warm_up import warm_up
from boldstream.service.plugins.installed import open_plugins
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.visit_plan import VisitPlan
from boldstream.service.protocols.watcher import ProtocolWatcher
from boldstream.service.runtime import lower_priority, release_memory, tune_process
from boldstream.service.server.config import Config
from boldstream.service.server.faults import Faults
from boldstream.service.server.intake import Intake
from boldstream.service.server.logs import log_result
from boldstream.service.server.metrics import Metrics
from boldstream.service.server.security import Access
from boldstream.service.server.web.app import make_app
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.listener import HttpListener
from boldstream.service.server.webhook import Webhook
from boldstream.service.session.session import Session
from boldstream.service.storage.data_folder import DataFolder
from boldstream.service.storage.retention import Retention
from boldstream.streaming import (
    Alert,
    MessageError,
    Outbound,
    Publisher,
    Volume,
    decode,
)
from boldstream.streaming.messages.codec import Frame

log = logging.getLogger(__name__)

_IDLE = 0.05  # seconds
# Check for ended runs at least this often (s), even if invalid messages keep arriving.
_TICK_ANYWAY = 30.0
_PATIENCE = 6  # times the silence that ends a run, for an announced run to begin
_PROTOCOLS_EVERY = 1.0  # seconds


class Server:
    """Binds everything when it is made. `run` serves until `stop` is set."""

    def __init__(
        self,
        config: Config,
        library: ProtocolLibrary,
        plans: Sequence[VisitPlan] = (),
        watcher: ProtocolWatcher | None = None,
    ) -> None:
        watcher = watcher or ProtocolWatcher(
            library, config.protocols_folder, bool(config.protocols)
        )
        self.ready, self.stop = threading.Event(), threading.Event()
        self.access = access = Access(config)
        self._metrics = metrics = Metrics()
        self._webhook: Webhook | None = None
        self.links = None
        with ExitStack() as stack:
            self.plugins = stack.enter_context(open_plugins(listed(config.analyses), live=True))
            self.subscriber = stack.enter_context(
                Intake(config.input, access.keys, lambda: self._session.sync())
            )
            self.publisher = stack.enter_context(
                Publisher(
                    config.output,
                    access.keys,
                    lambda: self._session.status.open_alerts(),
                    lambda: self._session.visits.message,
                )
            )
            self.http = stack.enter_context(closing(HttpListener(config.http, access.tls)))
            self.data = stack.enter_context(closing(DataFolder(Path(config.data_dir))))
            if config.webhook:
                posts = self.data.state_file.with_name(".webhook.json")
                webhook = Webhook(config.webhook, metrics.webhook_failures.inc, posts)
                self._webhook = stack.enter_context(closing(webhook))
            waits = (source.patience_s for source in config.sources)
            patience = min([_PATIENCE * config.silence_s, *filter(None, waits)])
            session = Session(
                self.data, library, self._publish, config.silence_s, patience, plans, self.plugins
            )
            self._session: Session = stack.enter_context(closing(session))
            self._faults = stack.enter_context(closing(Faults(session)))
            self._retention = None
            if config.keep_days or config.keep_free_gb:
                limits = config.keep_days, config.keep_free_gb
                retention = Retention(
                    self.data,
                    *limits,
                    session.lock,
                    session.in_use,
                    watcher.needed,
                    session.alerts.warn,
                )
                self._retention = stack.enter_context(closing(retention))
            self.sources = None
            if config.sources:
                from boldstream.service.server.sources import Sources  # DICOM is slow to import

                place = self.subscriber.endpoint, access.keys, config.insecure
                sources = Sources(config.sources, *place, self.data.state_file.parent)
                self.sources = stack.enter_context(closing(sources))
            if config.links:
                from boldstream.service.server.links.links import Links

                links = Links(config.links, session, config.insecure, self.data.state_file.parent)
                self.links = stack.enter_context(closing(links))
            self._context = Context(session, self.data, metrics, access, watcher)
            self._open = stack.pop_all()
        self._watch()

    def run(self) -> None:
        tune_process()
        with self._open:
            self.http.start(make_app(self._context))
            if self.sources:
                self.sources.start()
            warm_up(log.info)
            gc.freeze()
            with self._session.lock:
                self._faults.guard(
                    lambda: self.subscriber.ledger.due.update(self._session.recover())
                )
                self._metrics.replayed_so_far(self._session.runs.replayed)
                if self._webhook:
                    self._webhook.post_missed(self._session.status.open_alerts())
                self._session.status.mark_ready()
            if self.links:
                self.links.start()
            self.ready.set()
            log.info("ready")
            if self._retention:
                self._retention.start()
            self._open.callback(self.stop.set)
            threading.Thread(target=self._follow_protocols, name="protocols", daemon=True).start()
            self._serve()

    def _follow_protocols(self) -> None:
        lower_priority()
        while not self.stop.wait(_PROTOCOLS_EVERY):
            try:
                troubles = self._context.protocols.poll()
                with self._session.lock:
                    if not self.stop.is_set():
                        self._take_protocols()
                self._session.alerts.standing("protocol", troubles)
            except Exception:
                log.exception("could not look for changed protocols")

    def _take_protocols(self) -> None:
        session = self._session
        if self._context.protocols.apply():
            session.status.changed()
        if (chosen := session.state.chosen) and chosen not in session.library.named:
            session.choose(None)
            message = f"Protocol {chosen!r} was chosen for the next run, but is gone. Choose again."
            session.alerts.warn("protocol", message)

    def _serve(self) -> None:
        session, finaliser = self._session, self._session.runs.finaliser
        ticked, released = perf_counter(), 0
        while not self.stop.is_set():
            frames = self.subscriber.receive(_IDLE)
            with session.lock:
                if frames is not None:
                    self._receive(frames)
                if frames is None or perf_counter() - ticked > _TICK_ANYWAY:
                    self._faults.guard(session.tick)
                    self.publisher.welcome()
                    ticked = perf_counter()
                self._faults.guard(session.publish_background)
                self._metrics.replayed_so_far(session.runs.replayed)
            if released != finaliser.released and not finaliser.unsaved:
                released = finaliser.released
                release_memory()

    def _receive(self, frames: Sequence[Frame]) -> None:
        intake = self.subscriber
        try:
            message = decode(frames)
        except MessageError as error:
            self._session.refuse(error.run, error.index, str(error))
            return
        self._metrics.received.inc(isinstance(message, Volume))
        try:
            if outcome := self._session.handle(
                message, intake.arrived, intake.stamp, intake.held_back
            ):
                self._metrics.count(outcome)
        except Exception as error:
            if not isinstance(error, InputError):  # one message must never stop the service
                log.exception("could not handle a %s message", message.topic)
            index = getattr(message, "index", None)
            self._session.refuse(message.run, index, f"{message.topic}: {error}")

    def _publish(self, message: Outbound) -> None:
        self.publisher.publish(message)
        if self.links:
            self.links.observe(message)
        self._metrics.observe(message)
        log_result(message)
        if self._webhook and isinstance(message, Alert) and not message.acknowledged:
            self._webhook.post(message)

    def _watch(self) -> None:
        metrics, runs, status = self._metrics, self._session.runs, self._session.status

        def backlog() -> int:
            held = sum(live.held for live in list(runs.open.values()))
            return held + max(self.subscriber.backlog, self.subscriber.queued)

        def troubled() -> bool:
            unsaved = [*runs.open.values(), *runs.unsaved.values()]
            return any(live.journal.trouble for live in unsaved)

        metrics.watch("ready", "1 once volumes are taken at full speed", self.ready.is_set)
        metrics.watch("runs_open", "Runs in progress", lambda: len(runs.open))
        metrics.watch("backlog_volumes", "Volumes held by us or by our senders", backlog)
        metrics.watch("journal_failing", "1 while the disk takes no records", troubled)
        metrics.watch("checkpoints_failed", "Since the start", lambda: runs.checkpoints.failed)
        metrics.watch("disk_free_bytes", "In the data folder", self.data.free_bytes)
        metrics.watch("alerts_open", "Not acknowledged", lambda: len(status.open_alerts()))
        metrics.watch_clients("sender", lambda: self.subscriber.connections)
        metrics.watch_clients("subscriber", lambda: self.publisher.connections)
        metrics.watch_clients("console", lambda: len(self._context.viewers))
