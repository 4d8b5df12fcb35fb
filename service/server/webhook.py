"""Posting alerts to a site's own server."""

import json
import logging
import threading
import urllib.error
import urllib.request
from collections.abc import Callable, Iterable
from datetime import UTC, datetime
from http.client import HTTPException
from pathlib import Path
from typing import Any
from urllib.parse import urlsplit

import msgspec

from boldstream.algorithms.errors import InputError
from boldstream.streaming import Alert, encode
from boldstream.streaming.files.atomic import write_whole
from boldstream.streaming.transport.endpoints import is_loopback

log = logging.getLogger(__name__)

_PAUSES = (0.5, 1, 2, 4, 8, 15, 30)  # seconds between tries
_TIMEOUT = 5.0
_WAITING = 1000
_REMEMBERED = 200  # as many as can be open
_FORMAT = 1


class _Posts(msgspec.Struct):
    format: int = _FORMAT
    waiting: list[dict[str, Any]] = []
    known: list[str] = []  # the ids of the latest alerts, whether posted or not


class Webhook:
    """Posts in order, on a thread of its own. ``failed`` is called for each alert given up.

    The posts that wait are kept in ``file``, and are sent after a restart.
    """

    def __init__(self, url: str, failed: Callable[[], None], file: Path) -> None:
        try:
            parts = urlsplit(url)
            if parts.scheme not in ("http", "https") or not parts.hostname or parts.port == 0:
                raise ValueError
        except ValueError:
            raise InputError("the webhook must be an http:// or https:// address") from None
        proxies = urllib.request.ProxyHandler({} if is_loopback(parts.hostname) else None)
        self._url, self._opener, self._failed = url, urllib.request.build_opener(proxies), failed
        self._file, self._stored = file, _read(file)
        for body in self._stored.waiting:
            body["resent"] = True
        self._changed, self._closing = threading.Condition(), threading.Event()
        self._thread = threading.Thread(target=self._deliver, name="webhook", daemon=True)
        self._thread.start()

    def post(self, alert: Alert) -> None:
        self._add(alert, raised_at=datetime.now(UTC).isoformat(timespec="milliseconds"))

    def post_missed(self, alerts: Iterable[Alert]) -> None:
        """Post those of a recovered run's alerts that a crash kept from being published."""
        for alert in alerts:
            if alert.id not in self._stored.known:
                self._add(alert, raised_at=None, resent=True)

    def close(self) -> None:
        """Go on posting for a moment. What is left waits for the next start."""
        with self._changed:
            self._closing.set()
            self._changed.notify()
        self._thread.join(2)

    def _add(self, alert: Alert, **fields: object) -> None:
        stored = self._stored
        with self._changed:
            others = [id for id in stored.known if id != alert.id]
            stored.known = [*others, alert.id][-_REMEMBERED:]
            if len(stored.waiting) < _WAITING:
                stored.waiting.append(json.loads(bytes(encode(alert)[1])) | fields)
            else:
                self._failed()
            self._save()
            self._changed.notify()

    def _save(self) -> None:
        try:
            write_whole(self._file, msgspec.json.encode(self._stored), durable=False)
        except OSError as error:
            log.warning("%s cannot be written: %s", self._file, error.strerror)

    def _deliver(self) -> None:
        waiting = self._stored.waiting
        while True:
            with self._changed:
                self._changed.wait_for(lambda: waiting or self._closing.is_set())
                if not waiting:
                    return
            for pause in (*_PAUSES, None):
                if (fault := self._try(waiting[0])) is None:
                    break
                if pause is None:
                    # The address is not logged, as it often holds a secret.
                    id = waiting[0].get("id")
                    log.warning("the webhook did not take alert %s: %s", id, fault)
                    self._failed()
                elif self._closing.wait(pause):
                    return
            with self._changed:
                del waiting[0]
                self._save()

    def _try(self, fields: dict[str, Any]) -> str | None:
        body, headers = msgspec.json.encode(fields), {"Content-Type": "application/json"}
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


def _read(file: Path) -> _Posts:
    try:
        stored = msgspec.json.decode(file.read_bytes(), type=_Posts)
    except FileNotFoundError:
        return _Posts()
    except (OSError, ValueError, msgspec.DecodeError) as error:
        log.warning("%s cannot be read (%s); the posts that waited are lost", file, error)
        return _Posts()
    if stored.format > _FORMAT:
        raise InputError(f"{file}: written in format {stored.format} by a later release; upgrade")
    return stored
