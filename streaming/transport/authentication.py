"""Who may connect to one of the service's sockets, and how many have."""

import logging
import threading
import time
from pathlib import Path

import zmq
from zmq.utils.monitor import parse_monitor_message

from boldstream.streaming.messages import limits
from boldstream.streaming.transport.keys import allowed_keys

log = logging.getLogger(__name__)

# ZeroMQ passes only these numbers on to whoever is refused.
NOT_ALLOWED, _FULL = 400, 500
_REPEAT = 60.0  # seconds before a refusal is logged again; those refused keep trying


class Authenticator:
    """Answers ZeroMQ's authentication requests (ZAP, RFC 27) for ``socket``'s context.

    The allow-list is read for each connection, so it can change without a restart.
    """

    def __init__(self, socket: zmq.Socket[bytes], keys: Path | None) -> None:
        self._guarded, self._keys = socket, keys
        self._requests = socket.context.socket(zmq.REP)
        self._requests.bind("inproc://zeromq.zap.01")
        self._events = socket.get_monitor_socket(
            zmq.EVENT_ACCEPTED | zmq.EVENT_DISCONNECTED | zmq.EVENT_MONITOR_STOPPED
        )
        socket.zap_domain, socket.handshake_ivl = b"boldstream", 10_000
        self.connections: set[int] = set()
        self._logged: dict[tuple[bytes, str], float] = {}
        self._thread = threading.Thread(target=self._serve, name="authentication", daemon=True)
        self._thread.start()

    def close(self) -> None:
        """Call before the socket is closed."""
        if not self._guarded.closed:
            self._guarded.monitor(None, 0)
            self._thread.join()

    def _serve(self) -> None:
        poller = zmq.Poller()
        for socket in (self._events, self._requests):
            poller.register(socket, zmq.POLLIN)
        while True:
            if self._events not in dict(poller.poll()):
                self._answer(self._requests.recv_multipart())
                continue
            event = parse_monitor_message(self._events.recv_multipart())
            if event["event"] == zmq.EVENT_MONITOR_STOPPED:
                return
            if event["event"] == zmq.EVENT_ACCEPTED:
                self.connections.add(event["value"])
            else:
                self.connections.discard(event["value"])

    def _answer(self, request: list[bytes]) -> None:
        version, number, _, address, _, _, *credentials = request
        status, reason = 200, ""
        if self._keys and not allowed_keys(self._keys).intersection(credentials):
            status, reason = NOT_ALLOWED, "its key is not on the allow-list"
        elif len(self.connections) > limits.MAX_CLIENTS:
            status, reason = _FULL, f"the limit of {limits.MAX_CLIENTS} connections is reached"
        now = time.monotonic()
        self._logged = {key: when for key, when in self._logged.items() if now - when < _REPEAT}
        if reason and (address, reason) not in self._logged:
            self._logged[address, reason] = now
            log.warning("refused a connection from %s: %s", address.decode(), reason)
        self._requests.send_multipart([version, number, b"%d" % status, reason.encode(), b"", b""])
