"""boldstream validate"""

import os
from pathlib import Path
from typing import Annotated

from typer import Exit, Option

from boldstream.service.cli import options
from boldstream.service.cli.output import plain, progress


def validate(
    rest: Annotated[
        list[str] | None,
        Option(
            metavar="BOLD",
            help="A resting scan of 3 minutes or more; repeatable. BOLD@26 is one in which an "
            "unknown task repeats every 26 s.",
        ),
    ] = None,
    task: Annotated[
        list[Path] | None,
        Option(metavar="BOLD", help="A task scan, with its events beside it; repeatable."),
    ] = None,
    t1: Annotated[
        Path | None, Option(metavar="F", help="The T1 of the first task's subject.")
    ] = None,
    brains: Annotated[
        Path | None, Option(metavar="D", help="Holds folders as `atlas build` takes them.")
    ] = None,
    only: Annotated[
        list[str] | None, Option(metavar="NAME", help="Just this experiment; repeatable.")
    ] = None,
    quick: Annotated[bool, Option("--quick", help="Few trials, and so wide intervals.")] = False,
    runs: Annotated[int | None, Option(min=1, help="Simulated runs of each kind.")] = None,
    designs: Annotated[int | None, Option(min=3, help="Designs for the real scans.")] = None,
    seed: Annotated[int, Option(min=0, help="Another seed gives other trials.")] = 0,
    jobs: Annotated[int, Option(min=1, help="Processes.")] = min(os.cpu_count() or 1, 8),
    events: options.Events = None,
    tr: options.Tr = None,
    contrast: options.Contrasts = None,
    protocol: options.ProtocolFile = None,
    events_unit: options.EventsUnit = None,
    events_run: options.EventsRun = None,
) -> None:
    """Measure accuracy, false alarms and sensitivity. The status is 1 if a target is missed."""
    from dataclasses import replace

    from boldstream.service.inputs.settings import require
    from boldstream.service.protocols.load import load_setup
    from boldstream.service.protocols.setup import Setup
    from boldstream.service.validation.experiment import runner
    from boldstream.service.validation.suite import QUICK, Sizes, experiments, open_scans

    sizes = QUICK if quick else Sizes()
    sizes = replace(sizes, runs=runs or sizes.runs, designs=designs or sizes.designs)

    def load(bold: Path | None) -> Setup:
        return load_setup(
            protocol,
            events or (),
            contrast or (),
            tr,
            events_unit=events_unit,
            events_run=events_run,
            bold=bold,
        )

    setup = load(task[0] if task else None)
    rests, tasks = open_scans(
        rest or (), task or (), setup, lambda file: load_setup(protocol, [file], contrast or (), tr)
    )
    for place, scan in enumerate(tasks):
        if setup.events and scan.whole.tr != tasks[0].whole.tr:  # the events may be in volumes
            tasks[place] = replace(scan, setup=load(scan.whole.path))
    available = experiments(setup, rests, tasks, sizes, seed, t1, brains)
    for name in only or ():
        require(name, available, "experiment for the scans given")
    missed = False
    with runner(jobs) as run:
        for name in only or available:
            experiment, outcomes = available[name](), []
            with progress(name, len(experiment.trials)) as advance:
                advance(0, "")
                for outcome in run(experiment.trials):
                    outcomes.append(outcome)
                    advance(len(outcomes), "")
            figures = experiment.figures(outcomes)
            rows = [(plain(f.name), f.measured, f.against, f.verdict) for f in figures]
            widths = [max(map(len, column)) for column in zip(*rows, strict=True)]
            print(f"\n{experiment.title}")
            for row in rows:
                print("  " + "  ".join(map(str.ljust, row, widths)).rstrip(), flush=True)
            missed |= any(figure.verdict == "missed" for figure in figures)
    if not (rest or only):
        print("\nGive --rest with a resting scan to measure false alarms on your scanner's noise.")
    raise Exit(int(missed))
