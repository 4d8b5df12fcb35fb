"""Slow questions about a run, answered on a thread that gives way to the volumes."""

import contextlib
import logging
import os
import threading
import time
from collections.abc import Callable, Hashable
from dataclasses import dataclass
from typing import Any, TypeVar

from boldstream.algorithms.errors import InputError

log = logging.getLogger(__name__)

Answer = TypeVar("Answer")

_REST = 3.0  # times as long as a job took, before it is done again
_MOST_KEPT = 16


def give_way() -> None:
    """Lower this thread's priority, where threads have their own."""
    with contextlib.suppress(OSError):
        if os.uname().sysname == "Linux":
            os.setpriority(os.PRIO_PROCESS, threading.get_native_id(), 10)


@dataclass
class _Question:
    job: Callable[[], Any]
    asked: Hashable
    answered: Hashable = None
    answer: Any = None
    error: InputError | None = None
    due: float = 0.0
    pinned: bool = False


class Sidelines:
    """``changed`` is called after each answer, and `answers` counts them."""

    def __init__(self, changed: Callable[[], None]) -> None:
        self._changed, self._wake = changed, threading.Condition()
        self._questions: dict[Hashable, _Question] = {}
        self._closing = False
        self.answers = 0
        threading.Thread(target=self._work, name="sidelines", daemon=True).start()

    def ask(
        self,
        key: Hashable,
        version: Hashable,
        make: Callable[[], Callable[[], Answer]],
        pinned: bool = False,
    ) -> Answer | None:
        """The latest answer, which may be for an earlier ``version``. It never waits.

        ``make`` is called once for a key, so the job that it returns can keep state. Of the
        keys that were never ``pinned``, only the latest few are remembered.
        """
        with self._wake:
            question = self._questions.pop(key, None) or _Question(make(), version)
            self._questions[key], question.asked = question, version
            question.pinned |= pinned
            if not question.pinned:
                for old in [k for k, q in self._questions.items() if not q.pinned][:-_MOST_KEPT]:
                    del self._questions[old]
            if question.asked != question.answered:
                self._wake.notify()
        if question.error:
            raise InputError(str(question.error))
        answer: Answer | None = question.answer
        return answer

    def keep(self, wanted: Callable[[Any], bool]) -> None:
        """Forget the other keys, and so free their memory."""
        with self._wake:
            self._questions = {k: q for k, q in self._questions.items() if wanted(k)}

    def close(self) -> None:
        with self._wake:
            self._closing = True
            self._wake.notify()

    def _work(self) -> None:
        give_way()
        while question := self._next():
            version, began = question.asked, time.monotonic()
            try:
                question.answer, question.error = question.job(), None
            except InputError as error:
                question.error = InputError(str(error))
            except Exception as error:
                log.exception("a background job failed")
                question.error = InputError(f"it failed: {error}")
            question.answered = version
            question.due = time.monotonic() + min(_REST * (time.monotonic() - began), 10.0)
            self.answers += 1
            del question
            self._changed()

    def _next(self) -> _Question | None:
        with self._wake:
            while not self._closing:
                pending = (q for q in self._questions.values() if q.asked != q.answered)
                first = min(pending, key=lambda q: q.due, default=None)
                if first and first.due <= time.monotonic():
                    return first
                self._wake.wait(first.due - time.monotonic() if first else None)
        return None
