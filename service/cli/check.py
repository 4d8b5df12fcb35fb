"""boldstream check"""

import shutil
import sys
from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from msgspec.structs import replace
from typer import Argument, Option

from boldstream.algorithms.errors import InputError
from boldstream.service.cli import options
from boldstream.service.cli.output import plain

if TYPE_CHECKING:
    from boldstream.service.protocols.design_check import DesignCheck
    from boldstream.service.server.config import Config


def check(
    file: Annotated[
        Path | None, Argument(metavar="[PROTOCOL]", help="A protocol's file or name, or a plan.")
    ] = None,
    events: options.Events = None,
    tr: options.Tr = None,
    contrast: options.Contrasts = None,
    protocol: options.ProtocolFile = None,
    out: Annotated[Path | None, Option(metavar="F.svg", help="Also save the drawing.")] = None,
    config: Annotated[
        Path | None,
        Option(metavar="F", help="A service's configuration, for its protocols and plans."),
    ] = None,
    events_unit: options.EventsUnit = None,
    events_run: options.EventsRun = None,
    data_dir: Annotated[
        Path | None, Option(metavar="D", help="A service's data folder, for its protocols.")
    ] = None,
) -> None:
    """Try a protocol before the subject is in the scanner, and draw its design."""
    from boldstream.service.inputs.settings import listed
    from boldstream.service.protocols.design_check import check_design
    from boldstream.service.protocols.load import load_setup
    from boldstream.service.protocols.visit_plan import is_plan
    from boldstream.service.results.report.plots import design_plot
    from boldstream.service.server.config import load_config

    site = load_config(config)
    if data_dir:
        site = replace(site, data_dir=str(data_dir))
    if file and not file.exists():
        file = _saved_protocol(file, site.protocols_folder)
    if file and is_plan(file):
        return _check_plans(file, site)
    if (config or data_dir) and not (file or protocol or events):
        return _check_plans(None, site)
    if not (file or protocol or events):
        raise InputError("nothing to check; give a protocol file, or --events")
    if out and out.suffix.lower() != ".svg":
        raise InputError(f"--out {out}: the name must end in .svg")
    setup = load_setup(
        file or protocol,
        events or (),
        contrast or (),
        tr,
        events_unit=events_unit,
        events_run=events_run,
    )
    settings, doubts = setup.protocol, []
    if setup.events:
        if settings.tr is None:
            doubts.append("no TR is set, so the scanner's is used; drawn here with 2 s")
        found = check_design(setup, settings.tr or 2.0)
        doubts += found.doubts
        _draw(found)
        if out:
            out.write_text(design_plot(found.conditions, found.responses, found.tr), "utf-8")
    else:
        print("No events: motion and quality only, unless the stimulus computer sends some.")
    facts = {
        "series": listed(settings.series) or [setup.name or "any"],
        "contrasts": [f"{name} = {text}" for name, text in settings.contrasts.items()]
        or ["task = all conditions against baseline"] * bool(setup.events),
        "regions": list(settings.regions),
        "run first": sorted(
            {r.localiser for r in settings.regions.values() if r.localiser and not r.drawn_on}
        ),
        "own rules": list(settings.triggers),
    }
    for name, values in facts.items():
        if values:
            print(f"{name + ':':11}{plain('; '.join(values))}")
    for doubt in doubts:
        print(f"warning: {plain(doubt)}", file=sys.stderr)
    print("The protocol can be used." if not doubts else "The protocol can be used; see above.")


def _saved_protocol(given: Path, folder: Path) -> Path:
    """The file of a protocol that is given by its name, as those of the browser are."""
    from boldstream.service.protocols.folder import ProtocolFolder
    from boldstream.service.protocols.form import folded

    files = ProtocolFolder(folder).files()
    for name, path in files.items():
        if folded(str(given)) in (folded(name), folded(path.name)):
            return path
    if files:
        raise InputError(f"{given}: no such file, and {folder} has only {', '.join(files)}")
    return given


def _check_plans(file: Path | None, site: "Config") -> None:
    from boldstream.service.inputs.settings import listed
    from boldstream.service.protocols.design_check import check_design
    from boldstream.service.protocols.load import load_folder, load_setup
    from boldstream.service.protocols.visit_plan import load_plans

    folder = site.protocols_folder
    setups = load_folder(folder) if site.protocols or folder.is_dir() else []
    setups += [load_setup(Path(site.protocol))] if site.protocol else []
    known = {setup.name: setup for setup in setups if setup.name}
    plans = load_plans([file] if file else map(Path, listed(site.plan)), known)
    for plan in plans:
        print(f"{plain(plan.name)}:")
        for number, run in enumerate(plan.runs, 1):
            setup = plan.setups[run.protocol]
            goals = [f"{region} is confirmed" for region in listed(run.expect or [])]
            goals += [f"{run.usable_minutes:g} minutes are usable"] if run.usable_minutes else []
            task = setup.events or setup.protocol.contrasts
            otherwise = "it is complete" + " and each contrast is confirmed" * bool(task)
            minutes = run.minutes or run.usable_minutes
            length = f"{minutes:.1f} min" if minutes else "length unknown"
            done = " and ".join(goals) or otherwise
            print(f"  {number}. {plain(f'{run.name} ({length}): done when {done}')}")
    checked = {name: setup for plan in plans for name, setup in plan.setups.items()}
    if not file and known:
        checked = known | checked
        print(f"protocols: {plain('; '.join(known))}")
    for name, setup in checked.items():
        for doubt in check_design(setup, setup.protocol.tr or 2.0).doubts if setup.events else ():
            print(f"warning: {plain(f'{name}: {doubt}')}", file=sys.stderr)
    print("The plan can be used." if plans else "The configuration can be used; it has no plan.")


def _draw(found: "DesignCheck") -> None:
    import numpy as np

    names = [plain(name)[:24] for name in found.conditions]
    margin, volumes = max(map(len, names)) + 1, len(found.responses)
    width = min(volumes, max(20, shutil.get_terminal_size().columns - margin - 2))
    shades = " ▁▂▃▄▅▆▇█" if "utf" in sys.stdout.encoding.lower() else " .:-=+*#@"
    print(f"Expected responses over {volumes} volumes of {found.tr:g} s:")
    for name, column in zip(names, np.abs(found.responses.T), strict=True):
        heights = [part.max() / (column.max() or 1) for part in np.array_split(column, width)]
        print(f"{name:{margin}}|{''.join(shades[int(8.4 * h)] for h in heights)}|")
    print(f"{'':{margin}}0 s{f'{volumes * found.tr:g} s':>{max(width - 1, 8)}}")
