"""Posting alerts to a site's own server."""

import logging
import queue
import threading
import urllib.error
import urllib.request
from collections.abc import Callable
from http.client import HTTPException
from urllib.parse import urlsplit

from boldstream.algorithms.errors import InputError
from boldstream.streaming import Alert, encode
from boldstream.streaming.transport.endpoints import is_loopback

log = logging.getLogger(__name__)

_PAUSES = (0.5, 1, 2, 4, 8, 15, 30)  # seconds between tries
_TIMEOUT = 5.0
_WAITING = 1000


class Webhook:
    """Posts in order, on a thread of its own. ``failed`` is called for each alert given up."""

    def __init__(self, url: str, failed: Callable[[], None]) -> None:
        try:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError
        except ValueError:
            raise InputError("the webhook must be an http:// or https:// address") from None
        proxies = urllib.request.ProxyHandler({} if is_loopback(parts.hostname) else None)
        self._url, self._opener, self._failed = url, urllib.request.build_opener(proxies), failed
        self._queue: queue.Queue[Alert | None] = queue.Queue()
        self._closing = threading.Event()
        self._thread = threading.Thread(target=self._deliver, name="webhook", daemon=True)
        self._thread.start()

    def post(self, alert: Alert) -> None:
        if self._queue.qsize() < _WAITING:
            self._queue.put(alert)
        else:
            self._failed()

    def close(self) -> None:
        self._queue.put(None)
        self._closing.set()
        self._thread.join(2)

    def _deliver(self) -> None:
        while alert := self._queue.get():
            for pause in (*_PAUSES, None):
                if (fault := self._try(alert)) is None:
                    break
                if pause is None or self._closing.wait(pause):
                    # The address is not logged, as it often holds a secret.
                    log.warning("the webhook did not take alert %s: %s", alert.id, fault)
                    self._failed()
                    break

    def _try(self, alert: Alert) -> str | None:
        body, headers = bytes(encode(alert)[1]), {"Content-Type": "application/json"}
        try:
            self._opener.open(
                urllib.request.Request(self._url, body, headers), None, _TIMEOUT
            ).close()
        except urllib.error.HTTPError as error:
            error.close()
            return f"status {error.code}"
        except (OSError, HTTPException, ValueError) as error:
            return type(getattr(error, "reason", error)).__name__
        return None
