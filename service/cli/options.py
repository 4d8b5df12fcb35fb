"""Arguments that several commands share."""

import re
from pathlib import Path
from typing import Annotated

from typer import Argument, Option

INPUT = "tcp://127.0.0.1:5555"  # as in streaming, which is slow to import for --help

Bold = Annotated[Path, Argument(metavar="BOLD", help="A 4D NIfTI or Analyze file.")]
Events = Annotated[
    list[Path] | None,
    Option(
        "--events",
        metavar="F",
        help="A BIDS, CSV, FSL, BrainVoyager, SPM, AFNI or OpenNFT file; repeatable.",
    ),
]
EventsUnit = Annotated[
    str | None,
    Option(
        "--events-unit", metavar="UNIT", help="seconds, ms or volumes, if the file does not say."
    ),
]
EventsRun = Annotated[
    int | None,
    Option("--events-run", metavar="N", min=1, help="Which run, if the file holds several."),
]
Tr = Annotated[
    float | None, Option("--tr", metavar="S", help="Seconds a volume, in place of the data's own.")
]
Contrasts = Annotated[
    list[str] | None,
    Option("--contrast", metavar="NAME=EXPR", help='Such as faces="face - house"; repeatable.'),
]
ProtocolFile = Annotated[
    Path | None,
    Option("--protocol", metavar="F", help="TOML: design, contrasts, regions, triggers."),
]
Detectors = Annotated[
    list[str] | None,
    Option(
        "--detector",
        metavar="NAME",
        help="A second opinion: bonferroni, fdr, rft, mrf, ffm, cfcm or wcfcm; repeatable.",
    ),
]
Analyses = Annotated[
    list[str] | None,
    Option("--analysis", metavar="F", help="Your own: FILE.py or MODULE:CLASS; repeatable."),
]
Decoder = Annotated[
    Path | None,
    Option("--decoder", metavar="MODEL", help="From `boldstream train`; decodes each volume."),
]
T1 = Annotated[Path | None, Option("--t1", metavar="F", help="The subject's anatomical image.")]
To = Annotated[str, Option("--to", metavar="EP", help="The service's input endpoint.")]
Key = Annotated[
    Path | None, Option("--key", metavar="F", help="Our secret file, if the service has keys.")
]


def run_name(bold: Path) -> str:
    """The file's name without ``_bold`` and its extension; for ``bold.nii``, its folder's."""
    stem = re.sub(r"(?i)(^bold|_bold)?(\.(nii|hdr|img))?(\.gz)?$", "", bold.name, count=1)
    name = "".join(filter(str.isprintable, stem or bold.resolve().parent.name))
    return name.strip()[:200] or "run"
