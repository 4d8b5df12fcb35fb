"""What ``boldstream demo`` does: the real service, fed and heard over real sockets."""

import logging
import time
import uuid
from concurrent.futures import ThreadPoolExecutor
from contextlib import suppress
from pathlib import Path

from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.simulation import SimulatedScanner
from boldstream.service.cli.demo_subject import TR, DemoHead, demo_head, protocols
from boldstream.service.cli.output import plain, print_summary, progress
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.setup import Setup
from boldstream.service.protocols.visit_plan import PlannedRun, VisitPlan
from boldstream.service.server import logs
from boldstream.service.server.config import DEFAULT_HTTP, Config
from boldstream.service.server.server import Server
from boldstream.service.storage.layout import REPORT
from boldstream.service.storage.summary import read_summary
from boldstream.service.storage.visit_record import VISITS
from boldstream.service.validation.example import scan
from boldstream.streaming import (
    Alert,
    Client,
    Map,
    Outbound,
    Pooled,
    Quality,
    RunState,
    Sender,
    Visit,
)

_FREE = "tcp://127.0.0.1:*"  # so that the demo can never reach, or stand in for, a real service
_TOPICS = ("map", "quality", "alert", "run", "visit", "pooled")
_REACTION = 6  # volumes from the advice until the operator has stopped the scanner
_BREAK = 24.0  # seconds of the visit between two runs
_SETTLING = 5, 20  # the volumes of a repeat during which the earlier run is fitted again


def demonstrate(
    speed: float, volumes: int, http: str | None, data_dir: Path, linger: float | None
) -> None:
    logs.log.setLevel(logging.ERROR)  # the alerts are printed below
    config = Config(_FREE, _FREE, data_dir=str(data_dir))
    setups = _write_protocols(config.protocols_folder, volumes)
    server = _server(config, http, setups)
    print(f"Open the console at {server.http.url}", flush=True)
    print("Loading the kernels (compiling takes up to a minute the first time)", flush=True)
    with ThreadPoolExecutor(1) as thread:
        serving = thread.submit(server.run)
        try:
            head = demo_head()
            if head.cortex is None:
                print(
                    "This demo scans a thin slab. For a whole brain with named regions, run "
                    'pip install ".[anatomy]" in boldstream\'s folder.'
                )
            while not server.ready.wait(0.1):
                if serving.done():
                    serving.result()
            visit = _play(server, head, setups, volumes, speed)
            print(f"\nThe visit's report is at {server.http.url}/api/visits/{visit.id}/report")
            print(f"It is kept as {plain(str(server.data.root / VISITS / visit.id / REPORT))}")
            with suppress(KeyboardInterrupt):
                if linger != 0:
                    until = "until Ctrl-C" if linger is None else f"for {linger:g} s"
                    print(f"The console stays at {server.http.url} {until}", flush=True)
                server.stop.wait(linger)
        finally:
            server.stop.set()


def _write_protocols(folder: Path, volumes: int) -> dict[str, Setup]:
    """Each task's protocol, from an ordinary file that the console can edit."""
    setups = {}
    for task, text in protocols(volumes).items():
        try:
            folder.mkdir(parents=True, exist_ok=True)
            (path := folder / f"demo-{task}.toml").write_text(text)
        except OSError as error:
            raise InputError(
                f"cannot write to {folder} ({error.strerror}); give another --data-dir"
            ) from None
        setups[task] = load_setup(path)
    return setups


def _server(config: Config, http: str | None, setups: dict[str, Setup]) -> Server:
    steps = [
        PlannedRun(str(setup.name), task, minutes=(setup.protocol.volumes or 0) * TR / 60)
        for task, setup in setups.items()
    ]

    def at(address: str) -> Server:
        library = ProtocolLibrary(Setup(), setups.values())
        plan = VisitPlan("demo", steps, library.named)
        return Server(replace(config, http=address), library, [plan])

    if http is None:
        with suppress(InputError):
            return at(DEFAULT_HTTP)
    return at(http or "127.0.0.1:0")


def _play(
    server: Server, head: DemoHead, setups: dict[str, Setup], volumes: int, speed: float
) -> Visit:
    """Scan the hands, and then the words, in which the subject is restless at the first try."""
    with (
        Client(server.publisher.endpoint, _TOPICS) as client,
        Sender(server.subscriber.endpoint) as sender,
    ):
        client.wait_until_connected()
        operator = _Operator(client, sender, speed)
        hands, words = setups["hands"], setups["words"]
        operator.scan("demo", hands, head.scanner(hands.events or (), volumes, 1))
        operator.rest()
        restless = head.scanner(words.events or (), volumes, 2, restless=True)
        visit = operator.scan("demo-words", words, restless)
        if visit.runs[-1].state == "repeat":
            operator.rest()
            again = head.scanner(words.events or (), volumes, 3)
            visit = operator.scan("demo-words-again", words, again)
        return visit


class _Operator:
    """Runs the scanner, and stops it when the service advises to stop or to repeat."""

    def __init__(self, client: Client, sender: Sender, speed: float) -> None:
        self._client, self._sender, self._pace = client, sender, 1 / speed if speed else 0.0
        self._study = uuid.uuid4().hex  # so that each demo is a visit of its own
        self._ended: dict[str | None, str | None] = {}  # each run's folder, once it is saved
        self._judged: dict[str, Visit] = {}  # by run's id, the latest word of its visit
        self._mapped: set[str | None] = set()  # the protocols that have a run to build on

    def rest(self) -> None:
        time.sleep(_BREAK * self._pace)

    def scan(self, run: str, setup: Setup, scanner: SimulatedScanner) -> Visit:
        """Play a run, and return the visit once that has judged it."""
        print(f"\nScanning {run}", flush=True)
        self._sender.start_run(run, protocol=setup.name)
        self._send(run, scanner, setup.name in self._mapped)
        self._sender.end_run(run)
        while not (saved := self._ended.get(run)):
            self._next()
        folder = Path(saved)
        print_summary(summary := read_summary(folder))
        if any(contrast.state != "waiting" for contrast in summary.contrasts.values()):
            self._mapped.add(setup.name)
        print(f"Results are in {plain(str(folder))}")
        while not (visit := self._judged.get(folder.name)):
            self._next()
        print(plain(visit.advice), flush=True)
        return visit

    def _send(self, run: str, scanner: SimulatedScanner, awaits_pooling: bool) -> None:
        last, due, confirmed = len(scanner) - 1, time.monotonic(), {}
        with progress("simulated scan", len(scanner)) as advance:
            for volume in scan(scanner, run):
                time.sleep(max(due - time.monotonic(), 0.0))
                # At a real scanner's pace the earlier run is pooled before the first look, so the
                # demo slows to that pace, and gives the same maps on any computer.
                slow = awaits_pooling and _SETTLING[0] <= volume.index < _SETTLING[1]
                due = time.monotonic() + TR * max(self._pace, slow)
                self._sender.send(replace(volume, replayed=True, study=self._study))
                while not isinstance(result := self._next(), Quality):
                    if run in self._ended:  # from the console
                        return
                    if isinstance(result, Pooled):
                        awaits_pooling, result = False, result.map
                    if isinstance(result, Map):
                        confirmed[result.contrast] = result.confirmed
                    elif isinstance(result, Alert) and result.action in ("stop", "repeat"):
                        last = min(last, volume.index + _REACTION)
                advance(volume.index + 1, f"{sum(confirmed.values())} voxels confirmed")
                if volume.index == last:
                    return

    def _next(self) -> Outbound:
        if (result := self._client.receive(120)) is None:
            raise InputError("the demo stopped: no answer")
        if isinstance(result, RunState):
            # A volume may be on its way when the run is ended from the console.
            late = result.state == "refused" and result.run in self._ended
            if result.state in ("failed", "refused") and not late:
                raise InputError(f"the demo stopped: {result.reason}")
            if result.state == "ended" and result.reason != "silence":
                self._ended[result.run] = None
            elif result.folder and result.run in self._ended:
                self._ended[result.run] = result.folder
        elif isinstance(result, Visit):
            self._judged |= {run.id: result for run in result.runs if run.state != "running"}
        elif isinstance(result, Alert) and not result.acknowledged:
            print(f"volume {result.index}: [{result.action}] {plain(result.message)}", flush=True)
        return result
