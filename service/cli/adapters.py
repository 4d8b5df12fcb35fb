"""boldstream watch, receive and convert"""

import signal
import threading
from contextlib import ExitStack, closing
from pathlib import Path
from typing import TYPE_CHECKING, Annotated, Any

from typer import Argument, Option

from boldstream.service.cli import options
from boldstream.service.cli.output import Advance, plain, progress

if TYPE_CHECKING:
    from boldstream.service.server.config import Source

Folder = Annotated[Path, Argument(metavar="FOLDER", help="Where the scanner exports.")]
Echo = Annotated[str, Option(metavar="N", help="Which echo, or the word combined.")]
Series = Annotated[
    list[str] | None,
    Option(metavar="PATTERN", help="Only this series: a number, or a description with * or ?."),
]
FirstNumber = Annotated[
    int | None,
    Option(metavar="N", min=0, help="In the name of a run's first NIfTI or PAR file, if past 1."),
]

_NO_SERVICE = 5.0  # seconds


def watch(
    folder: Folder,
    to: options.To = options.INPUT,
    key: options.Key = None,
    existing: Annotated[
        bool, Option("--existing", help="Also send the files that are there already.")
    ] = False,
    echo: Echo = "1",
    series: Series = None,
    tr: options.Tr = None,
    first_number: FirstNumber = None,
    patience: Annotated[
        float, Option(metavar="S", min=0, help="Warn if no image has come by then; 0 never.")
    ] = 20.0,
) -> None:
    """Send the volumes that a scanner exports to a folder, until stopped."""
    more = {"existing": existing, "first_number": first_number, "patience_s": patience}
    _run(_source("folder", echo, series, tr, folder=str(folder), **more), to, key, False)


def receive(
    kind: Annotated[str, Argument(metavar="KIND", help="dicom, pyneal, afni or vsend.")],
    listen: Annotated[
        str | None, Option(metavar="HOST[:PORT]", help="By default, loopback and the usual port.")
    ] = None,
    allow: Annotated[
        list[str] | None, Option(metavar="HOST", help="An address or network; repeatable.")
    ] = None,
    insecure: Annotated[bool, Option("--insecure", help="Admit any host.")] = False,
    to: options.To = options.INPUT,
    key: options.Key = None,
    echo: Echo = "1",
    series: Series = None,
    tr: options.Tr = None,
) -> None:
    """Take volumes from a DICOM, Pyneal, AFNI or vsend sender, until stopped."""
    from boldstream.service.inputs.settings import require
    from boldstream.service.server.config import PORTS

    require(kind.lower(), PORTS, "kind of sender")
    source = _source(kind.lower(), echo, series, tr, listen=listen, allow=allow or [])
    _run(source, to, key, insecure)


def convert(
    folder: Folder,
    out: Annotated[Path, Option(metavar="F.nii.gz", help="A JSON sidecar goes beside it.")],
    echo: Echo = "1",
    series: Series = None,
    tr: options.Tr = None,
    first_number: FirstNumber = None,
) -> None:
    """Write the volumes that watch would send from a folder as one file."""
    from boldstream.service.results.export.convert import convert

    source = _source("folder", echo, series, tr, folder=str(folder), first_number=first_number)
    with ExitStack() as stack:
        bars: list[Advance] = []

        def advance(done: int, total: int) -> None:
            if total > 200:
                if not bars:
                    bars.append(stack.enter_context(progress("read", total)))
                bars[0](done, "")

        found = convert(folder, out, source.options, advance)
    what = f"{len(found)} volumes" if isinstance(found, list) else "a structural image"
    print(f"Wrote {what} to {plain(str(out))}")


def _source(
    kind: Any, echo: str, series: list[str] | None, tr: float | None, **more: Any
) -> "Source":
    from boldstream.service.server.config import Source

    return Source(kind, echo=echo, series=series or [], tr=tr, **more)


def _run(source: "Source", to: str, key: Path | None, insecure: bool) -> None:
    import logging

    from boldstream.service.server.logs import start_logging
    from boldstream.service.server.sources import Adapter

    start_logging("auto")
    log, stop = logging.getLogger(__name__), threading.Event()
    with closing(Adapter(source, to, key, insecure)) as adapter:
        for number in (signal.SIGINT, signal.SIGTERM):
            signal.signal(number, lambda *_: stop.set())
        verb = "watching" if source.kind == "folder" else "listening on"
        print(f"{verb} {plain(adapter.place)}\nsending to {to}", flush=True)
        worker = threading.Thread(target=adapter.run, args=[stop], daemon=True)
        worker.start()
        was_connected = True
        while not stop.wait(_NO_SERVICE):
            # A sender that is refused says why by itself.
            if was_connected and not (adapter.sender.connected or adapter.sender.refusal):
                log.warning("no service takes input at %s; volumes are kept until one does", to)
            was_connected = adapter.sender.connected
        worker.join(2.0)
    if adapter.sender.backlog:
        log.warning("%d message(s) were not delivered", adapter.sender.backlog)
