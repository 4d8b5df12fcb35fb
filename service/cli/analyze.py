"""boldstream analyze"""

from pathlib import Path
from typing import Annotated

from typer import Option

from boldstream.service.cli import options
from boldstream.service.cli.output import plain, print_summary, progress


def analyze(
    bold: options.Bold,
    out: Annotated[Path, Option(metavar="D", help="The folder for the results.")],
    events: options.Events = None,
    tr: options.Tr = None,
    contrast: options.Contrasts = None,
    protocol: options.ProtocolFile = None,
    detector: options.Detectors = None,
    t1: options.T1 = None,
    noise: Annotated[
        str | None, Option(metavar="spm99", help="Also fit SPM99's model, for the detectors.")
    ] = None,
    after: Annotated[
        list[Path] | None,
        Option(metavar="RUN_DIR", help="Pool with this earlier run of the task. May be repeated."),
    ] = None,
    events_unit: options.EventsUnit = None,
    events_run: options.EventsRun = None,
    decoder: options.Decoder = None,
    analysis: options.Analyses = None,
    shift_events: Annotated[
        float,
        Option(metavar="S", help="Model the events so many seconds later; -S is earlier."),
    ] = 0.0,
    ignore: Annotated[
        list[str] | None,
        Option(metavar="FROM-TO", help="Do not fit these seconds of the run. May be repeated."),
    ] = None,
) -> None:
    """Run the live pipeline on a recorded run, without sockets."""
    from msgspec.structs import replace

    from boldstream.algorithms.errors import InputError
    from boldstream.service.inputs.recording import open_recording
    from boldstream.service.inputs.settings import require
    from boldstream.service.pipeline.remedies import remedies
    from boldstream.service.plugins.installed import open_plugins
    from boldstream.service.protocols.correction import Correction, joined, parse_span
    from boldstream.service.protocols.load import load_setup, require_events
    from boldstream.service.results import offline
    from boldstream.service.results.folder.reader import read_snapshot
    from boldstream.streaming import Map, Outbound, Quality

    setup = load_setup(
        protocol,
        events or (),
        contrast or (),
        tr,
        t1,
        events_unit=events_unit,
        events_run=events_run,
        bold=bold,
        decoder=decoder,
    ).with_detectors(detector or ())
    spm99 = noise is not None
    require((noise or "spm99").lower(), ["spm99"], "batch noise model")
    require_events(setup)
    recording = open_recording(bold, setup.protocol.tr)
    correction = Correction(shift_events, joined(map(parse_span, ignore or ())))
    correction.check(len(recording) * recording.tr)
    if shift_events and not setup.events:
        raise InputError("--shift-events: there are no events to shift")
    setup = replace(setup, correction=correction)
    if recording.why_no_map:
        print(recording.why_no_map)
        setup = replace(setup, events=None)
    notes: dict[str, str] = {}
    with (
        open_plugins(analysis or (), live=False) as plugins,
        progress("analyze", len(recording)) as advance,
    ):

        def show(result: Outbound) -> None:
            if isinstance(result, Map):
                notes[result.contrast] = f"{result.contrast}: {result.confirmed} confirmed"
            elif isinstance(result, Quality):
                advance(result.index + 1, ", ".join(list(notes.values())[:2]))

        advance(0, "loading the kernels (compiling takes up to a minute the first time)")
        summary = offline.analyze(
            recording.volumes(options.run_name(bold)),
            setup,
            out,
            show,
            spm99,
            after or (),
            plugins=plugins,
        )
    print_summary(summary)
    for remedy in remedies(read_snapshot(out, summary)):
        print(f"{remedy.label}: analyze again with {remedy.correction.as_flags()}")
    print(f"Results are in {plain(str(out))}; open report.html there")
