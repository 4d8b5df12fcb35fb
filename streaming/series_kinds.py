"""What kind of series a volume belongs to. Only BOLD gets a design and maps."""

from boldstream.streaming.inbound import Volume

BOLD = "bold"


def kind_of(volume: Volume) -> str:
    """The kind that the sender states, else BOLD."""
    return volume.kind or BOLD
