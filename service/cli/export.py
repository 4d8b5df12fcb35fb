"""boldstream export"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from boldstream.service.cli.output import plain


def export(
    run: Annotated[Path, Argument(metavar="RUN", help="A run's folder, or its journal.")],
    out: Annotated[Path, Option(metavar="D", help="The BIDS data set to begin or add to.")],
    subject: Annotated[str, Option(metavar="LABEL", help="As in sub-LABEL.")] = "01",
    task: Annotated[
        str | None, Option(metavar="LABEL", help="By default, from the protocol or the series.")
    ] = None,
) -> None:
    """Turn a run's journal into BIDS: 4D NIfTI, sidecar, events and confounds."""
    from boldstream.service.results.export import bids

    print(f"Wrote {plain(str(bids.export(run, out, subject, task)))}")
