"""What the session knows of a slow result that runs need."""

from collections.abc import Iterable
from contextlib import suppress
from dataclasses import dataclass

from boldstream.algorithms.errors import InputError
from boldstream.service.jobs import Jobs
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.setup import Setup
from boldstream.service.session.alerting import ServiceAlerts
from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.runs import Runs
from boldstream.service.session.state import SessionState
from boldstream.service.session.visit.visits import Visits
from boldstream.service.storage.data_folder import DataFolder
from boldstream.streaming import Inbound, Outbound

Results = Iterable[Outbound]


@dataclass
class Surroundings:
    """The parts of the session that a need may use."""

    jobs: Jobs
    alerts: ServiceAlerts
    data: DataFolder
    library: ProtocolLibrary
    state: SessionState
    visits: Visits
    runs: Runs
    _announced: tuple[object, list[Setup]] = (None, [])

    @property
    def changing(self) -> list[str]:
        """The ids of the saved runs whose results are being made again. Any thread may ask."""
        return [id for id, _ in list(self.state.changes)]

    def unsettled(self) -> set[str]:
        """The ids of the ended runs whose folders cannot be read yet."""
        return {*self.runs.unsaved, *self.changing}

    def snapshot_of(self, id: str, started: str) -> Snapshot:
        """For any thread."""
        with suppress(InputError, OSError):
            if (run := self.runs.snapshot(id)).started == started:
                return run
        raise InputError(f"the folder of run {id} is gone, or cannot be read")

    @property
    def announcements(self) -> tuple[tuple[str, float], ...]:
        """This changes with each announcement."""
        return tuple((name, each.at) for name, each in self.state.announced.items())

    def coming(self) -> list[Setup]:
        """The setups that have been announced or chosen, or are next in the visit's plan."""
        if self._announced[0] != self.announcements:
            self._announced = self.announcements, self._announced_setups()
        named = self.library.named
        due = self.state.chosen, self.visits.message.next_protocol
        return self._announced[1] + [named[name] for name in due if name in named]

    def _announced_setups(self) -> list[Setup]:
        setups = []
        for each in self.state.announced.values():
            with suppress(InputError):  # its run will report that
                if each.start.protocol or each.start.setup or not self.visits.current.steps:
                    setups.append(self.library.announced(each.start, None, self.state.chosen))
        return setups


class Need:
    """Asks `Jobs` for something, and puts it in force with a record in the run's journal.

    Each method is called under the session's lock, never waits, and gives what to publish.
    ``rule`` names its alerts.
    """

    rule: str

    def __init__(self, around: Surroundings) -> None:
        self._around = around

    def heard(self, message: Inbound) -> None:
        """A message other than a volume has come."""

    def after_volume(self, live: LiveRun) -> Results:
        """For what cannot wait until the service is idle."""
        return ()

    def for_run(self, live: LiveRun) -> Results:
        """Called often for each run in progress."""
        return ()

    def for_visit(self) -> Results:
        """Called as often, to prepare for the runs to come."""
        return ()
