"""boldstream serve"""

import signal
import sys
from pathlib import Path
from typing import Annotated

from typer import Option

from boldstream.service.cli import options


def serve(
    config: Annotated[Path | None, Option(metavar="F", help="TOML; flags override it.")] = None,
    input: Annotated[
        str | None, Option(metavar="EP", help=f"Volumes come in here. [default: {options.INPUT}]")
    ] = None,
    output: Annotated[
        str | None, Option(metavar="EP", help="Results go out here. [default: port 5556]")
    ] = None,
    http: Annotated[
        str | None, Option(metavar="HOST:PORT", help="The console. [default: 127.0.0.1:8765]")
    ] = None,
    data_dir: Annotated[
        Path | None, Option(metavar="D", help="A folder a run. [default: boldstream-runs]")
    ] = None,
    keys: Annotated[
        Path | None, Option(metavar="D", help="From `boldstream keys`; needed beyond loopback.")
    ] = None,
    insecure: Annotated[
        bool, Option("--insecure", help="Listen beyond loopback with no keys and no token.")
    ] = False,
    events: options.Events = None,
    tr: options.Tr = None,
    contrast: options.Contrasts = None,
    protocol: options.ProtocolFile = None,
    detector: options.Detectors = None,
    plan: Annotated[
        list[Path] | None, Option(metavar="F", help="TOML: the runs of a visit; repeatable.")
    ] = None,
    events_unit: options.EventsUnit = None,
    events_run: options.EventsRun = None,
    decoder: options.Decoder = None,
    analysis: options.Analyses = None,
    http_host: Annotated[
        list[str] | None,
        Option(
            metavar="NAME",
            envvar="BOLDSTREAM_HTTP_HOSTS",
            help="A DNS name by which the console is reached; repeatable.",
        ),
    ] = None,
) -> None:
    """Take volumes from a scanner and publish results, until stopped."""
    from msgspec.structs import replace

    from boldstream.service.inputs.settings import listed
    from boldstream.service.protocols.library import ProtocolLibrary
    from boldstream.service.protocols.load import load_setup
    from boldstream.service.protocols.setup import Setup
    from boldstream.service.protocols.watcher import ProtocolWatcher
    from boldstream.service.server.config import load_config
    from boldstream.service.server.logs import start_logging
    from boldstream.service.server.server import Server
    from boldstream.service.storage.data_folder import has_unfinished

    flags = {"input": input, "output": output, "http": http}
    paths = {"data_dir": data_dir, "protocol": protocol, "keys": keys}
    given = {name: str(value) for name, value in (flags | paths).items() if value}
    settings = replace(load_config(config), **given)
    settings = replace(settings, insecure=insecure or settings.insecure)
    settings = replace(settings, analyses=analysis or settings.analyses)
    settings = replace(settings, http_hosts=http_host or settings.http_hosts)
    file = Path(settings.protocol) if settings.protocol else None

    def default() -> Setup:
        return load_setup(
            file,
            events or (),
            contrast or (),
            tr,
            events_unit=events_unit,
            events_run=events_run,
            decoder=decoder,
        ).with_detectors(detector or ())

    library, folder = ProtocolLibrary(Setup()), settings.protocols_folder
    # A run that a crash left has its protocol in its journal, and no broken file may hold it up.
    forgiving = has_unfinished(Path(settings.data_dir))
    watcher = ProtocolWatcher(library, folder, bool(settings.protocols), detector or (), forgiving)
    watcher.follow_default(file, default, [*(events or ()), *filter(None, [decoder])])
    plans = watcher.with_plans(plan or map(Path, listed(settings.plan)))
    start_logging(settings.log_format)
    server = Server(settings, library, plans, watcher)
    for number in (signal.SIGINT, signal.SIGTERM):
        signal.signal(number, lambda *_: server.stop.set())
    print(f"volumes in   {server.subscriber.endpoint}")
    print(f"results out  {server.publisher.endpoint}")
    print(f"console      {server.http.url}")
    print(f"runs         {server.data.root}")
    for source, adapter in zip(
        settings.sources, server.sources.adapters if server.sources else (), strict=True
    ):
        print(f"{source.kind:13}{adapter.place}")
    for plugin in server.plugins:
        print(f"analysis     {plugin.name}")
    sys.stdout.flush()
    server.run()
