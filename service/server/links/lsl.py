"""Lab Streaming Layer: results go out, and markers and trigger pulses come in."""

import logging
import os
import socket
import threading
from collections.abc import Callable
from contextlib import suppress
from pathlib import Path
from typing import Any

import msgspec
import numpy as np

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import listed
from boldstream.service.runtime import steady_time
from boldstream.service.server.config import Link
from boldstream.service.session.markers import Marker, NoScan, Pulse
from boldstream.service.session.session import Session
from boldstream.streaming import Alert, Feedback, Outbound, Quality
from boldstream.streaming.adapters.assembly.pieces import anonymous
from boldstream.streaming.messages.codec import plain

log = logging.getLogger(__name__)

# Only one of a machine's streams hears a query to its address. KnownPeers has each port asked.
THIS_MACHINE = """\
[ports]
IPv6 = disable

[multicast]
ResolveScope = machine
ListenAddress = 127.0.0.1
MachineAddresses = {127.0.0.1}

[lab]
KnownPeers = {127.0.0.1}

[log]
level = -2
"""

_FEEDBACK = ("index", "value", "held")
_QUALITY = ("index", "framewise_displacement", "dvars", "drift_mm", "tsnr", "usable")
_POLL = 0.02  # seconds
_SEARCH = 0.5  # seconds for which a missing stream is looked for, and between two such searches
_TOGETHER = 0.1  # seconds; a pulse goes before the markers that are this close to it


def confine_lsl(folder: Path) -> None:
    """Keep the search for streams on this machine, unless the site names a file of its own."""
    if own := os.environ.get("LSLAPICFG"):
        # The library would fall back on its defaults, which broadcast.
        if not (Path(own).is_file() and os.access(own, os.R_OK)):
            raise InputError(f"LSLAPICFG names {own}, which cannot be read")
        return
    (path := folder.absolute() / ".lsl_api.cfg").write_text(THIS_MACHINE)
    os.environ["LSLAPICFG"] = str(path)


def load_lsl(folder: Path, insecure: bool) -> Any:
    """The module ``mne_lsl.lsl``. Its configuration file goes into ``folder``."""
    if not insecure:
        raise InputError(
            "LSL has no authentication, and opens its data ports to every network of this machine; "
            "give --insecure (in the configuration, insecure = true) on a network that you trust"
        )
    confine_lsl(folder)
    try:
        from mne_lsl import lsl
    except ImportError:
        raise InputError(
            'LSL needs mne-lsl: in boldstream\'s folder, run pip install ".[lsl]"'
        ) from None
    return lsl


class LslOutlets:
    """Four streams whose channels are the same for every run. The library queues each sample."""

    def __init__(self, lsl: Any, folder: Path) -> None:
        # A recorder finds a stream again by this id after a restart.
        service = anonymous(f"{socket.gethostname()} {folder.absolute()}")

        def outlet(name: str, kind: str, channels: tuple[str, ...], dtype: str) -> Any:
            name = f"boldstream-{name}"
            info = lsl.StreamInfo(name, kind, len(channels), 0.0, dtype, f"{name}-{service}")
            info.set_channel_names(list(channels))
            return lsl.StreamOutlet(info)

        self._outlets = {
            "feedback": outlet("feedback", "Feedback", _FEEDBACK, "float64"),
            "quality": outlet("quality", "Quality", _QUALITY, "float64"),
            "outputs": outlet("outputs", "Markers", ("json",), "string"),
            "alerts": outlet("alerts", "Markers", ("json",), "string"),
        }

    def push(self, message: Outbound) -> None:
        match message:
            case Feedback():
                self._push_numbers("feedback", message, _FEEDBACK)
            case Quality():
                self._push_numbers("quality", message, _QUALITY)
                outputs = {"run": message.run, "index": message.index, "outputs": message.outputs}
                self._push_json("outputs", outputs)
            case Alert() if not message.acknowledged:
                self._push_json("alerts", message)

    def close(self) -> None:
        self._outlets.clear()

    def _push_numbers(self, name: str, message: Outbound, fields: tuple[str, ...]) -> None:
        self._outlets[name].push_sample(np.array([getattr(message, f) for f in fields], float))

    def _push_json(self, name: str, content: object) -> None:
        self._outlets[name].push_sample([msgspec.json.encode(content, enc_hook=plain).decode()])


class LslInlet:
    """Follows the streams that a link names, as they come and go, and reports their samples."""

    def __init__(self, lsl: Any, link: Link, session: Session, warn: Callable[[str], None]) -> None:
        self._lsl, self._link, self._session, self._warn = lsl, link, session, warn
        self._inlets: dict[str, Any] = {}
        self._levels: dict[str, float] = {}  # the last value of each sampled trigger line
        self._held: list[tuple[float, str]] = []  # each sample's LSL time and text

    def run(self, stop: threading.Event) -> None:
        search = threading.Thread(target=self._search, args=[stop], name="link", daemon=True)
        search.start()
        while not stop.wait(_POLL):
            try:
                for name, inlet in list(self._inlets.items()):
                    self._pull(name, inlet)
                self._report_due()
            except Exception:
                log.exception("could not take LSL markers")
                self._warn("The lsl link met an error, and markers may be missing. See the log.")
                stop.wait(1.0)
        search.join(2 * _SEARCH)
        self._inlets.clear()

    def _search(self, stop: threading.Event) -> None:
        while not stop.is_set():
            for name in [name for name in listed(self._link.markers) if name not in self._inlets]:
                with suppress(RuntimeError, TimeoutError):  # it went away again
                    self._connect(name)
            stop.wait(_SEARCH)

    def _connect(self, name: str) -> None:
        found = self._lsl.resolve_streams(_SEARCH, name=name, minimum=2)
        if len(found) > 1:
            self._warn(
                f"Several LSL streams are named {name!r}, so none is used. Close the others."
            )
        elif found:
            # Without recovery, a program that is started afresh is found again by its name.
            inlet = self._lsl.StreamInlet(found[0], recover=False, processing_flags=["clocksync"])
            inlet.time_correction(5.0)
            inlet.open_stream(5.0)
            self._inlets[name] = inlet
            log.info("following the LSL stream %r", name)

    def _pull(self, name: str, inlet: Any) -> None:
        try:
            samples, stamps = inlet.pull_chunk(0.0)
        except RuntimeError:
            del self._inlets[name]
            log.info("lost the LSL stream %r", name)
            return
        for sample, stamp in zip(samples, stamps.tolist(), strict=True):
            if isinstance(value := sample[0], str):
                self._held.append((stamp, value.strip()))
                continue
            # A trigger line keeps its value for many samples, and rests at 0.
            if value and not (inlet.sfreq and value == self._levels.get(name)):
                self._held.append((stamp, f"{value:.10g}"))
            self._levels[name] = float(value)

    def _report_due(self) -> None:
        """Report samples in the order of their times, although their streams may differ."""
        pulse, now, wall = str(self._link.pulse), self._lsl.local_clock(), steady_time()
        self._held.sort(key=lambda each: each[0] - _TOGETHER * (each[1] == pulse))
        while self._held and abs(now - self._held[0][0]) > 2 * _TOGETHER:
            stamp, text = self._held.pop(0)
            try:
                with self._session.lock:
                    self._report(text, text == pulse, wall + stamp - now)
            except NoScan:
                # Markers between scans are usual.
                if any(live.run.is_bold for live in list(self._session.runs.open.values())):
                    self._warn(f"LSL markers come during a run, but no {pulse!r} began it.")
            except InputError as error:
                self._warn(f"An LSL marker is not in the model: {error}.")

    def _report(self, text: str, is_pulse: bool, at: float) -> None:
        if abs(at - steady_time()) > 3600:
            raise InputError("its time stamp is not by the LSL clock")
        if is_pulse:
            self._session.markers.pulse(Pulse(volume=-self._link.dummies), at)
        elif text:
            self._session.markers.marker(read_marker(text), at)
            self._session.status.changed()


def read_marker(text: str) -> Marker:
    """A condition's name, perhaps with ``/begin`` or ``/end``; or a marker in JSON."""
    if text.startswith("{"):
        try:
            return msgspec.structs.replace(msgspec.json.decode(text, type=Marker), time=None)
        except (msgspec.DecodeError, RecursionError) as error:
            raise InputError(f"bad JSON: {error}") from None
    if text.endswith("/begin"):
        return Marker(text.removesuffix("/begin"), block="begin")
    return Marker(text.removesuffix("/end"), block="end" if text.endswith("/end") else None)
