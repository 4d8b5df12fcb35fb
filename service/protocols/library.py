"""The protocols that a service has, and which of them a run gets."""

from collections.abc import Iterable

from msgspec.structs import replace

from boldstream.service.inputs.settings import listed, require
from boldstream.service.protocols.setup import Setup
from boldstream.streaming import RunStart
from boldstream.streaming.adapters.options import fits


class ProtocolLibrary:
    """The protocols that the service has. ``default`` is for a run that names none."""

    def __init__(self, default: Setup, others: Iterable[Setup] = ()) -> None:
        self.default = default
        self.named = {setup.name: setup for setup in (*others, default) if setup.name}

    def choose(self, name: str) -> Setup:
        require(name, self.named, "protocol")
        return self.named[name]

    def unannounced(self, series: str | None, chosen: str | None) -> Setup:
        """The operator's choice, or else the protocol that the series description asks for."""
        if chosen in self.named:
            return self.named[chosen]
        matches = [
            (len(pattern.replace("*", "")), name)
            for name, setup in self.named.items()
            for pattern in listed(setup.protocol.series) or [name]
            if fits(series, pattern)
        ]
        # Of "motor*" and "motor_left*", the longer says more.
        return self.named[max(matches)[1]] if matches else self.default

    def announced(self, start: RunStart, series: str | None, chosen: str | None) -> Setup:
        """The setup that a ``run.start`` asks for; what it leaves open is as if unannounced."""
        setup = self.unannounced(series, chosen)
        if start.protocol is not None:
            setup = self.choose(start.protocol)
        if start.setup is not None:
            sent = Setup.from_message(start.setup)
            shared = {k: v for k, v in self.default.files.items() if k in ("template", "atlas")}
            sent = replace(sent, files=shared)
            if sent.events is None:
                own = setup.overridden(tr=sent.protocol.tr)
                sent = sent.overridden(tr=own.protocol.tr if own.in_volumes else None)
                sent = replace(sent, events=own.events, in_volumes=own.in_volumes)
            setup = sent
        return setup.overridden(start.events, start.contrasts, start.tr, start.volumes)
