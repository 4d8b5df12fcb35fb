"""boldstream replay"""

from typing import Annotated

from typer import Option

from boldstream.algorithms.errors import InputError
from boldstream.service.cli import options
from boldstream.service.cli.output import plain, progress


def replay(
    bold: options.Bold,
    events: options.Events = None,
    to: options.To = options.INPUT,
    key: options.Key = None,
    speed: Annotated[
        float, Option(metavar="X", help="Times real time; 0 is as fast as possible.")
    ] = 1.0,
    run: Annotated[str | None, Option(metavar="NAME", help="By default, the file's name.")] = None,
    tr: options.Tr = None,
    contrast: options.Contrasts = None,
    protocol: options.ProtocolFile = None,
    t1: options.T1 = None,
    events_unit: options.EventsUnit = None,
    events_run: options.EventsRun = None,
    decoder: options.Decoder = None,
) -> None:
    """Send a recorded run to the service, as a scanner would."""
    import msgspec

    from boldstream.service.inputs.events import check_onsets
    from boldstream.service.inputs.recording import open_recording, paced
    from boldstream.service.protocols.load import load_setup
    from boldstream.streaming import RunStart, Sender, Structural
    from boldstream.streaming.files.images import read_image
    from boldstream.streaming.messages import checks

    if not (speed == 0 or speed >= 0.001):
        raise InputError(f"--speed {speed:g}: give a positive number, or 0 for no waiting")
    name = options.run_name(bold) if run is None else run
    checks.check_name(name, "the run name")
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
    )
    structural = None
    if t1_file := setup.file("t1"):
        data, affine = read_image(t1_file)
        structural = Structural.of("t1", data.astype("f4"), affine, None)
    recording = open_recording(bold, setup.protocol.tr)
    if recording.why_no_map:
        print(recording.why_no_map)
    check_onsets(setup.events or (), len(recording) * recording.tr, "the events")
    start = RunStart(name, setup.events, tr=tr, contrasts=setup.protocol.contrasts or None)
    if protocol or decoder:
        start = RunStart(name, setup=msgspec.to_builtins(msgspec.structs.replace(setup, files={})))
    with progress(f"replay to {to}", len(recording)) as advance:
        advance(0, "waiting for the service")
        with Sender(to, timeout=60, key=key) as sender:
            sender.wait_until_connected()
            if structural:
                sender.send(structural)
            if not recording.why_no_map:  # else the next run could take its events
                sender.send(start)
            for volume in paced(recording.volumes(name), speed):
                sender.send(volume)
                advance(volume.index + 1, "")
            sender.end_run(name)
    print(f"Sent {len(recording)} volumes as run {plain(name)}")
