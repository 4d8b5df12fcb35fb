"""The error for a message that breaks the contract."""

from boldstream.algorithms.errors import InputError


class MessageError(InputError):
    """A refused message. ``run`` and ``index`` are None where they could not be read."""

    def __init__(self, reason: str, run: str | None = None, index: int | None = None) -> None:
        super().__init__(reason)
        self.run = run
        self.index = index
