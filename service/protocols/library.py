"""The protocols that a service has, and which of them a run gets."""

from collections.abc import Iterable

from msgspec.structs import replace

from boldstream.service.inputs.settings import require
from boldstream.service.protocols.setup import Setup
from boldstream.streaming import RunStart


class Library:
    """``default`` is for a run that names none."""

    def __init__(self, default: Setup, others: Iterable[Setup] = ()) -> None:
        self.default = default
        self.named = {setup.name: setup for setup in (*others, default) if setup.name}

    def announced(self, start: RunStart) -> Setup:
        """The setup that a ``run.start`` asks for."""
        setup = self.default
        if start.protocol is not None:
            require(start.protocol, self.named, "protocol")
            setup = self.named[start.protocol]
        if start.setup is not None:
            sent = Setup.from_message(start.setup)
            setup = replace(sent, events=setup.events) if sent.events is None else sent
        return setup.overridden(start.events, start.contrasts, start.tr, start.volumes)
