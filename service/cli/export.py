"""boldstream export"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option

from boldstream.algorithms.errors import InputError
from boldstream.service.cli.output import plain


def export(
    run: Annotated[
        Path, Argument(metavar="RUN", help="A run's folder or journal, or a visit's folder.")
    ],
    out: Annotated[
        Path | None,
        Option(metavar="D", help="The BIDS data set to begin or add to, or a folder for DICOM."),
    ] = None,
    subject: Annotated[str, Option(metavar="LABEL", help="As in sub-LABEL.")] = "01",
    task: Annotated[
        str | None, Option(metavar="LABEL", help="By default, from the protocol or the series.")
    ] = None,
    session: Annotated[str | None, Option(metavar="LABEL", help="As in ses-LABEL.")] = None,
    dicom: Annotated[bool, Option("--dicom", help="Write the maps as DICOM, not BIDS.")] = False,
    contrast: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="The map for --dicom; by default the first. Repeatable."),
    ] = None,
    like: Annotated[
        Path | None,
        Option(metavar="F", help="A DICOM file or folder of the visit, whose study the maps join."),
    ] = None,
    send: Annotated[
        str | None,
        Option(
            metavar="TITLE@HOST:PORT",
            help="Store the DICOM in this archive. Without --out, RUN is an earlier export.",
        ),
    ] = None,
    core: Annotated[
        bool, Option("--core", help="With --dicom, mark only the core of each region.")
    ] = False,
) -> None:
    """Write a run or a visit as BIDS, or its maps as DICOM."""
    for_bids: dict[str, object] = {
        "--subject": subject != "01",
        "--session": session,
        "--task": task,
    }
    for_dicom: dict[str, object] = {"--contrast": contrast, "--like": like, "--core": core}
    if out is None:
        if send is None or any((for_bids | for_dicom).values()):
            raise InputError("--out is missing: say which folder to write to")
        _dicom(run, None, [], None, send)
    elif dicom:
        _refuse(for_bids, "is for BIDS; with --dicom, --like says whose study it is")
        _dicom(run, out, contrast or [], like, send, core)
    else:
        _refuse(for_dicom | {"--send": send}, "needs --dicom")
        _bids(run, out, subject, session, task)


def _bids(source: Path, out: Path, subject: str, session: str | None, task: str | None) -> None:
    from boldstream.service.results.export import bids, visit

    _check_source(source)
    if visit.is_visit(source):
        _refuse({"--task": task}, "is for one run; a visit's tasks are named by their protocols")
        visit.write_bids(source, out, subject, session, _say)
    else:
        _say(f"Wrote {bids.export(source, out, subject, task, session)}")
        if (verdict := bids.saved_verdict(source)) and verdict.reasons:
            _say(f"The run is {verdict.level}: {' '.join(verdict.reasons)}")


def _dicom(
    source: Path,
    out: Path | None,
    contrasts: list[str],
    like: Path | None,
    address: str | None,
    core: bool = False,
) -> None:
    from boldstream.service.results.export import visit
    from boldstream.service.results.export.dicom.send import Archive, send

    archive = None if address is None else Archive.parse(address)
    if out:
        _check_source(source)
        visit.write_dicom(source, out, contrasts, like, _say, core)
    if archive:
        send(out or source, archive, _say)


def _check_source(source: Path) -> None:
    from boldstream.service.storage.visit_record import visit_folders

    if visits := visit_folders(source):
        raise InputError(f"{source}: give one run or one visit; the latest visit is {visits[0]}")


def _refuse(flags: dict[str, object], why: str) -> None:
    for flag, given in flags.items():
        if given:
            raise InputError(f"{flag} {why}")


def _say(line: str) -> None:
    print(plain(line), flush=True)
