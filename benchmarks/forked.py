"""A service that starts in a tenth of the time, since a thousand starts would take an hour."""

import multiprocessing
import os
import sys
import time
from multiprocessing.connection import Connection
from pathlib import Path

from tests.end_to_end.harness import Service

_CONTEXT = multiprocessing.get_context("forkserver")
_CONTEXT.set_forkserver_preload(["benchmarks.preloaded", "benchmarks.forked", "tests.scans"])


class ForkedService(Service):
    def _launch(self, arguments: list[str]) -> "_Process":
        self.launched = time.time()
        return _Process(arguments, self.log)


class _Process:
    """As much of `subprocess.Popen` as a `Service` uses."""

    def __init__(self, arguments: list[str], log: Path) -> None:
        ours, theirs = _CONTEXT.Pipe(duplex=False)
        with ours, theirs:
            self._process = _CONTEXT.Process(target=_serve, args=(arguments, theirs, log))
            self._process.start()
            self.stdout = os.fdopen(os.dup(ours.fileno()))
        self.kill, self.terminate = self._process.kill, self._process.terminate

    def poll(self) -> int | None:
        return self._process.exitcode

    def wait(self, timeout: float) -> int | None:
        self._process.join(timeout)
        return self.poll()


def _serve(arguments: list[str], output: Connection, log: Path) -> None:
    from boldstream.service.cli.app import run

    os.dup2(output.fileno(), sys.stdout.fileno())
    with log.open("a") as file:
        os.dup2(file.fileno(), sys.stderr.fileno())
    sys.exit(run(arguments))
