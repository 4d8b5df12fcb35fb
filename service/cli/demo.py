"""boldstream demo"""

import sys
from pathlib import Path
from typing import Annotated

from typer import Option


def demo(
    speed: Annotated[float, Option(min=0, help="Times real time; 0 does not wait.")] = 6.0,
    volumes: Annotated[int, Option(min=20, max=2000, help="The planned length of each run.")] = 180,
    http: Annotated[
        str | None, Option(metavar="HOST:PORT", help="[default: 127.0.0.1:8765, or a free port]")
    ] = None,
    data_dir: Annotated[Path, Option(metavar="D", help="For the runs.")] = Path("boldstream-demo"),
    linger: Annotated[
        float | None,
        Option(metavar="S", min=0, help="Seconds to stay up afterwards. [default: until Ctrl-C]"),
    ] = None,
) -> None:
    """Play a simulated visit, with the service and its console."""
    from boldstream.service.cli.demonstration import demonstrate

    # In a script there is nobody to press Ctrl-C.
    if linger is None and not sys.stdout.isatty():
        linger = 15.0
    demonstrate(speed, volumes, http, data_dir, linger)
