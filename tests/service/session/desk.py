"""A session that is given messages directly, with no sockets between."""

import math
import time
from pathlib import Path
from unittest import mock

from boldstream.algorithms.errors import InputError
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.setup import Setup
from boldstream.service.session import live_run
from boldstream.service.session.session import Session
from boldstream.service.storage.data_folder import DataFolder
from boldstream.service.storage.summary import read_summary
from boldstream.streaming import Alert, RunState
from tests import scans
from tests.end_to_end.harness import wait_for

EVENTS = list(scans.EVENTS)


class Desk:
    _sent = math.inf

    def __init__(self, folder, *others, default=None, patience=60, plans=()):
        self.folder, self.out, self.refused = Path(folder), [], []
        self.data = DataFolder(self.folder)
        library = ProtocolLibrary(default or Setup(events=EVENTS), others)
        self.session = Session(self.data, library, self.out.append, 10, patience, plans)
        self.session.recover()

    def send(self, *messages):
        for message in messages:
            # A stall of the test's machine must not count as a late volume.
            before, self._sent = self._sent, time.perf_counter()
            try:
                self.session.handle(message, self._sent, held_back=self._sent - before > 3)
            except InputError as error:
                self.refused.append(str(error))
        self.session.wait_for_disk()

    def tick_after(self, seconds):
        with mock.patch.object(live_run, "perf_counter", lambda: time.perf_counter() + seconds):
            self.session.tick()

    def fall_silent(self):
        self.tick_after(99)

    def wait_for(self, found):
        """Publish the background's results until ``found`` gives something."""
        return wait_for(lambda: self.session.publish_background() or found())

    def finish(self):
        """The number of volumes in each folder."""
        self.session.close()
        self.data.close()
        return {path.name: read_summary(path).volumes for path in self.data.saved()}

    def alerts(self, rule):
        return [alert for alert in scans.only(self.out, Alert) if alert.rule == rule]

    def rules(self):
        return [alert.rule for alert in scans.only(self.out, Alert)]

    def states(self):
        return [state.state for state in scans.only(self.out, RunState)]


def last_z(volumes, setup=None):
    return scans.results(volumes, setup)[1][-1].z


def saved_z(folder):
    return scans.image(folder / "contrast-task_stat-z_statmap.nii.gz")
