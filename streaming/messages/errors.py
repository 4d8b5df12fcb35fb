"""The error for a message that breaks the contract."""

from boldstream.algorithms.errors import InputError


class MessageError(InputError):
    """A message was refused.

    Parameters
    ----------
    reason : str
        What is wrong with it.
    run : str, optional
        Its run's name, if that could be read.
    index : int, optional
        Its volume's number, if that could be read.
    """

    def __init__(self, reason: str, run: str | None = None, index: int | None = None) -> None:
        super().__init__(reason)
        self.run = run
        self.index = index
