"""One analysis of one run, in a process of its own.

A thread would not do: it cannot be stopped, it can hold the interpreter for ever, and its crash
would be the service's. Times here are by `time.monotonic`.
"""

import faulthandler
import os
import signal
import socket
import subprocess
import sys
import traceback
from contextlib import suppress
from pathlib import Path
from time import monotonic
from typing import Any

import msgspec
import numpy as np

from boldstream.algorithms.glm.events import Event
from boldstream.service.plugins import interface
from boldstream.service.plugins.interface import PluginError, PreprocessedVolume, Values

LOAD_LIMIT = 120.0  # seconds, for the imports and the constructor
_ORPHAN_LIMIT = 10.0  # seconds past its time, after which a hung worker ends itself


class _PackedVolume(msgspec.Struct):
    seconds: float
    shape: tuple[int, int, int]
    data: bytes
    mask: bytes
    affine: list[list[float]]
    index: int
    tr: float
    confounds: dict[str, float]
    events: tuple[Event, ...]
    excluded: str | None


class _Answer(msgspec.Struct):
    """The first says that the analysis is loaded, and each later one is for a volume."""

    values: Values = {}
    protocols: list[str] | None = None
    fault: str | None = None
    trace: str = ""


class AnalysisProcess:
    """Starts to load ``target`` at once. Its methods raise PluginError or TimeoutError."""

    def __init__(self, target: str) -> None:
        self.protocols: list[str] | None = None
        self._loaded, self._load_by = False, monotonic() + LOAD_LIMIT
        self._socket, theirs = socket.socketpair()
        with theirs:
            self._process = subprocess.Popen(
                [sys.executable, "-P", "-m", __name__, str(theirs.fileno()), target],
                stdin=subprocess.DEVNULL,
                stdout=2,  # what it prints goes to the log
                pass_fds=[theirs.fileno()],
                env=os.environ | {"PYTHONPATH": os.pathsep.join(filter(None, sys.path))},
                start_new_session=True,  # Ctrl-C is for the service, which then closes this
            )

    def is_loaded(self, by: float) -> bool:
        if not self._loaded:
            try:
                self._socket.settimeout(_left(min(by, self._load_by)))
                self._socket.recv(1, socket.MSG_PEEK)
            except TimeoutError:
                if monotonic() < self._load_by:
                    return False
                raise PluginError(f"did not load within {LOAD_LIMIT:g} s") from None
            self.protocols, self._loaded = self._answer(monotonic() + 1).protocols, True
        return True

    def give(self, volume: PreprocessedVolume, by: float) -> None:
        x, y, z = volume.mask.shape
        question = _PackedVolume(
            _left(by),
            (x, y, z),
            volume.data.T[volume.mask.T].tobytes(),
            np.packbits(volume.mask.ravel("F")).tobytes(),
            volume.affine.tolist(),
            volume.index,
            volume.tr,
            volume.confounds,
            volume.events,
            volume.excluded,
        )
        self._socket.settimeout(_left(by))
        with suppress(ConnectionError):  # `take` says why
            _send(self._socket, question)

    def take(self, by: float) -> Values:
        return self._answer(by).values

    def close(self) -> None:
        if self._process.returncode is None:
            with suppress(OSError):
                os.killpg(self._process.pid, signal.SIGKILL)  # with any that it started
            with suppress(subprocess.TimeoutExpired):
                self._process.wait(0.1)
        self._socket.close()

    def _answer(self, by: float) -> _Answer:
        try:
            answer = msgspec.msgpack.decode(_receive(self._socket, by), type=_Answer)
        except (EOFError, ConnectionError, msgspec.DecodeError):
            raise PluginError("crashed, or ended its process") from None
        if answer.fault is not None:
            raise PluginError(answer.fault, answer.trace)
        return answer


def as_fault(error: BaseException) -> PluginError:
    """What an analysis raised, with the place in its code."""
    if isinstance(error, PluginError):
        return error
    lines = traceback.format_exception_only(error)
    said = next(line for line in lines if not line.startswith(" ")).strip()
    trace = "".join(traceback.format_exception(error))[-8000:]
    frames = traceback.extract_tb(error.__traceback__)
    files = [f.filename for f in frames if Path(f.filename).parent != Path(__file__).parent]
    # The first file that is neither ours nor Python's importer is the analysis's own.
    own = next((file for file in files if "importlib" not in file), None)
    places = [(f.filename, f.lineno) for f in frames if f.filename == own]
    places += [(error.filename or "", error.lineno)] if isinstance(error, SyntaxError) else []
    said = said[:200] + "".join(f" ({Path(file).name}, line {n})" for file, n in places[-1:])
    return PluginError(f"raised {said}", trace.encode(errors="replace").decode())


def _left(by: float) -> float:
    return max(by - monotonic(), 0.001)


def _send(link: socket.socket, message: msgspec.Struct) -> None:
    body = msgspec.msgpack.encode(message)
    link.sendall(len(body).to_bytes(4) + body)


def _receive(link: socket.socket, by: float | None = None) -> bytearray:
    def read(count: int) -> bytearray:
        got = bytearray()
        while len(got) < count:
            link.settimeout(None if by is None else _left(by))
            if not (part := link.recv(min(count - len(got), 2**20))):
                raise EOFError
            got += part
        return got

    return read(int.from_bytes(read(4)))


def _volume(asked: _PackedVolume) -> PreprocessedVolume:
    data = np.zeros(asked.shape, np.float32, order="F")
    bits = np.unpackbits(np.frombuffer(asked.mask, np.uint8), count=data.size)
    mask = bits.view(np.bool_).reshape(asked.shape, order="F")
    data.T[mask.T] = np.frombuffer(asked.data, np.float32)
    rest = asked.confounds, asked.events, asked.excluded
    return PreprocessedVolume(asked.index, asked.tr, data, mask, np.array(asked.affine), *rest)


def _serve(link: socket.socket, target: str) -> None:
    """Answer until the analysis fails or the service has gone."""
    # When memory runs out, Linux should end this process rather than the service.
    with suppress(OSError):
        Path("/proc/self/oom_score_adj").write_text("1000")
    analysis: Any = None
    asked = None
    while True:
        # This needs no interpreter, and ends a hung worker whose service was killed.
        limit = asked.seconds if asked else LOAD_LIMIT
        faulthandler.dump_traceback_later(limit + _ORPHAN_LIMIT, exit=True)
        try:
            if asked:
                answer = _Answer(interface.checked(analysis.measure(_volume(asked))))
            else:
                analysis = interface.instantiate(interface.load(target))
                answer = _Answer(protocols=interface.protocols_of(analysis))
        except BaseException as error:
            fault = as_fault(error)
            answer = _Answer(fault=str(fault), trace=fault.trace)
        faulthandler.cancel_dump_traceback_later()
        sys.stdout.flush()
        _send(link, answer)
        asked = msgspec.msgpack.decode(_receive(link), type=_PackedVolume)


if __name__ == "__main__":
    try:
        _link = socket.socket(fileno=int(sys.argv[1]))
        _link.set_inheritable(False)
        with suppress(EOFError, ConnectionError):
            _serve(_link, sys.argv[2])
    except BaseException:
        traceback.print_exc()
    os._exit(0)  # without waiting for threads that the analysis began
