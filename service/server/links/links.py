"""The links that the configuration asks for."""

import logging
import threading
from collections.abc import Sequence
from contextlib import ExitStack, closing
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.service.server.config import LINK_PORTS, Link
from boldstream.service.server.links.lsl import LslInlet, LslOutlets, load_lsl
from boldstream.service.server.links.results import MurfiServer, PynealServer, VolumeValues
from boldstream.service.server.sources import allowed_hosts, listen_address
from boldstream.service.session.session import Session
from boldstream.streaming import Inbound, Notice, Outbound
from boldstream.streaming.adapters.feed import Feed

log = logging.getLogger(__name__)


class Links:
    """Listens from when it is made. ``state`` is a folder for LSL's configuration file."""

    def __init__(
        self, links: Sequence[Link], session: Session, insecure: bool, state: Path
    ) -> None:
        self._session, self._stop = session, threading.Event()
        self._values = VolumeValues(lambda id: [r.quality for r in session.runs.snapshot(id).rows])
        self._feed = Feed("link", self._alert)
        self._outlets: LslOutlets | None = None
        self._workers: list[MurfiServer | PynealServer | LslInlet] = []
        self._threads: list[threading.Thread] = []
        if sum(link.kind == "lsl" for link in links) > 1:
            raise InputError("give one lsl link, and list all its streams under markers")
        with ExitStack() as stack:
            for link in links:
                if link.kind != "lsl":
                    self._workers.append(stack.enter_context(closing(self._listen(link, insecure))))
                    continue
                lsl = load_lsl(state, insecure)
                self._outlets = stack.enter_context(closing(LslOutlets(lsl, state)))
                if link.markers:
                    self._workers.append(LslInlet(lsl, link, session, self._feed.warn))
            self._open = stack.pop_all()

    def start(self) -> None:
        for worker in self._workers:
            thread = threading.Thread(
                target=worker.run, args=[self._stop], name="link", daemon=True
            )
            self._threads.append(thread)
            thread.start()

    def observe(self, message: Outbound) -> None:
        """Follow what the service publishes. This never waits for a client."""
        try:
            self._values.observe(message)
            if self._outlets:
                self._outlets.push(message)
        except Exception:  # the run must go on
            log.exception("could not pass a %s message to the links", message.topic)

    def close(self) -> None:
        self._stop.set()
        for thread in self._threads:
            thread.join(2.0)
        self._outlets = None
        self._open.close()

    def _listen(self, link: Link, insecure: bool) -> MurfiServer | PynealServer:
        host, port, usual = listen_address(link.listen, LINK_PORTS[link.kind])
        risk = f"read results from {host}; name the stimulus computer under the link's allow"
        place = host, port, allowed_hosts(link.allow, host, insecure, risk), self._feed
        try:
            server = (
                MurfiServer(*place, self._values)
                if link.kind == "murfi"
                else PynealServer(*place, self._values, link.length_header)
            )
        except InputError as error:
            if usual and link.kind == "pyneal":
                raise InputError(
                    f"{error}. The service's output has Pyneal's usual port too, unless you move it"
                ) from None
            raise
        log.info("the %s link listens on %s:%d", link.kind, host, server.port)
        return server

    def _alert(self, notice: Inbound) -> None:
        assert isinstance(notice, Notice)
        self._session.alerts.warn("link", notice.message)
