"""What ``boldstream demo`` does: the real service, fed and heard over real sockets."""

import logging
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.simulation import SimulatedScanner
from boldstream.service.cli.output import plain, print_summary, progress
from boldstream.service.inputs.recording import paced
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.setup import Setup
from boldstream.service.server import logs
from boldstream.service.server.config import DEFAULT_HTTP, Config
from boldstream.service.server.server import Server
from boldstream.service.storage.summary import read_summary
from boldstream.service.validation.example import CONTRASTS, demo_scanner, scan
from boldstream.streaming import Alert, Client, Map, Outbound, Quality, RunState, Sender

_RUN = "demo"
_FREE = "tcp://127.0.0.1:*"  # so that the demo can never reach, or stand in for, a real service


def demonstrate(
    speed: float, volumes: int, http: str | None, data_dir: Path, linger: float | None
) -> None:
    logs.log.setLevel(logging.ERROR)  # the alerts are printed below
    server = _server(http, data_dir)
    print(f"Open the console at {server.http.url}", flush=True)
    print("Loading the kernels (compiling takes up to a minute the first time)", flush=True)
    with ThreadPoolExecutor(1) as thread:
        serving = thread.submit(server.run)
        try:
            scanner = demo_scanner(volumes)
            while not server.ready.wait(0.1):
                if serving.done():
                    serving.result()
            folder = _play(server, scanner, speed)
            print_summary(read_summary(folder))
            print(f"Results are in {plain(str(folder))}")
            if linger != 0:
                until = "until Ctrl-C" if linger is None else f"for {linger:g} s"
                print(f"The console stays at {server.http.url} {until}", flush=True)
            with suppress(KeyboardInterrupt):
                server.stop.wait(linger)
        finally:
            server.stop.set()


def _server(http: str | None, data_dir: Path) -> Server:
    def at(address: str) -> Server:
        return Server(Config(_FREE, _FREE, address, str(data_dir)), ProtocolLibrary(Setup()))

    if http is None:
        with suppress(InputError):
            return at(DEFAULT_HTTP)
    return at(http or "127.0.0.1:0")


def _play(server: Server, scanner: SimulatedScanner, speed: float) -> Path:
    with Client(server.publisher.endpoint) as client, Sender(server.subscriber.endpoint) as sender:
        client.wait_until_connected()
        sender.start_run(_RUN, scanner.settings.events, volumes=len(scanner), contrasts=CONTRASTS)
        with progress("simulated scan", len(scanner)) as advance:
            note = ""
            for volume in paced(scan(scanner, _RUN), speed):
                sender.send(volume)
                while not isinstance(result := _next(client), Quality):
                    if isinstance(result, Map) and result.contrast == "task":
                        note = f"{result.confirmed} voxels confirmed"
                advance(volume.index + 1, note)
        sender.end_run(_RUN)
        while not (isinstance(result := _next(client), RunState) and result.folder):
            pass
        return Path(result.folder)


def _next(client: Client) -> Outbound:
    result = client.receive(120)
    if result is None or (isinstance(result, RunState) and result.state in ("failed", "refused")):
        raise InputError(f"the demo stopped: {result.reason if result else 'no answer'}")
    if isinstance(result, Alert) and not result.acknowledged:
        print(f"volume {result.index}: [{result.action}] {plain(result.message)}", flush=True)
    return result
