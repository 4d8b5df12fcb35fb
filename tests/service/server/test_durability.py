"""A real server and sender, with a disk that loses power and a service that is held up."""

import os
import stat
import threading
import time
from contextlib import contextmanager
from pathlib import Path

import numpy as np
import pytest

from boldstream.algorithms.simulation import Jerk
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.setup import Setup
from boldstream.service.server import server as server_module
from boldstream.service.server.config import Config
from boldstream.service.session.state import SessionState
from boldstream.service.storage.journal import writer
from boldstream.service.storage.journal.reader import JournalReader, volume_of
from boldstream.service.storage.journal.records import Took
from boldstream.streaming import Alert, Map, Notice, Quality, RunStart, Sender
from tests import scans
from tests.end_to_end.harness import FREE, wait_for


class Disk:
    """Remembers each file and each folder's list of names as they were at their last sync."""

    def __init__(self, root, monkeypatch):
        self.root, self.working, self._synced = root, threading.Event(), {}
        self._pinned = []  # open files, so that no inode's number is used twice
        self.working.set()
        monkeypatch.setattr(os, "fsync", self._fsync)

    def _fsync(self, descriptor):
        self.working.wait()
        path, status = Path(f"/proc/self/fd/{descriptor}"), os.fstat(descriptor)
        if not path.resolve().is_relative_to(self.root):
            return
        self._pinned.append(os.dup(descriptor))
        if stat.S_ISDIR(status.st_mode):
            with os.scandir(path) as entries:
                self._synced[status.st_ino] = {e.name: (e.inode(), e.is_dir()) for e in entries}
        else:
            self._synced[status.st_ino] = path.read_bytes()

    def copy_what_survives(self, target, inode=None):
        target.mkdir()
        for name, (child, is_dir) in self._synced.get(inode or self.root.stat().st_ino, {}).items():
            if is_dir:
                self.copy_what_survives(target / name, child)
            else:
                (target / name).write_bytes(self._synced.get(child, b""))

    def close(self):
        self.working.set()
        for descriptor in self._pinned:
            os.close(descriptor)


@pytest.fixture
def disk(tmp_path, monkeypatch):
    (tmp_path / "disk").mkdir()
    disk = Disk(tmp_path / "disk", monkeypatch)
    yield disk
    disk.close()


@pytest.fixture(autouse=True)
def leave_the_process_alone(monkeypatch):
    for name in ("warm_up", "tune_process", "gc.freeze"):
        monkeypatch.setattr(f"{server_module.__name__}.{name}", lambda *_: None)


@contextmanager
def serving(folder, endpoint=FREE):
    config = Config(endpoint, FREE, "127.0.0.1:0", data_dir=str(folder / "runs"), silence_s=600)
    server = server_module.Server(config, ProtocolLibrary(Setup()))
    server.out = []
    server.publisher.publish = server.out.append
    thread = threading.Thread(target=server.run)
    thread.start()
    try:
        assert server.ready.wait(60)
        yield server
    finally:
        server.stop.set()
        thread.join()


def answered(server):
    return [quality.index for quality in scans.only(list(server.out), Quality)]


@pytest.mark.parametrize(
    ("confirmed", "state_survives"),
    [(0, False), (12, True), pytest.param(1, False, marks=pytest.mark.long)],
)
def test_a_power_cut_loses_no_volume(disk, tmp_path, monkeypatch, confirmed, state_survives):
    monkeypatch.setattr(writer, "_SYNC_PATIENCE", 600)
    monkeypatch.setattr("boldstream.service.session.syncer._PATIENCE", 600)
    volumes = scans.volumes(jerks=(Jerk(11, (0.0, 1.2, 0.0)),))[: confirmed + 20]
    after = tmp_path / "after"
    with serving(disk.root) as first:
        sender = Sender(first.subscriber.endpoint)
        try:
            sender.start_run("run", scans.EVENTS)
            for volume in volumes[:confirmed]:
                sender.send(volume)
            sender.flush()
            disk.working.clear()
            for volume in volumes[confirmed:]:
                sender.send(volume)
            sender.send(Notice("scanner", "This makes the service save its state."))
            # The maps do not wait for the disk, even beyond the sender's window. Receipts do.
            wait_for(lambda: "source" in [a.rule for a in scans.only(list(first.out), Alert)])
            assert answered(first) == list(range(len(volumes))) and sender.backlog == 21
            with first._session.lock:
                disk.copy_what_survives(after)
                if state_survives:  # the system may write back any file unasked
                    state = first.data.state_file
                    (after / state.relative_to(disk.root)).write_bytes(state.read_bytes())
            first.subscriber._answer = lambda *_: None  # it has no power
        finally:
            disk.working.set()
    with serving(after, first.subscriber.endpoint) as second, sender:
        sender.end_run("run")
    assert [path.name for path in (after / "runs").glob("[!.]*")] == ["run"]
    journal = JournalReader(after / "runs/run/journal.bsj")
    kept = [volume_of(record, payload) for record, payload in journal if isinstance(record, Took)]
    np.testing.assert_array_equal([v.data for v in kept], [v.data for v in volumes])
    last_maps = (scans.only(server.out, Map)[-1] for server in (first, second))
    np.testing.assert_array_equal(*(found.z for found in last_maps))
    assert "recovery" not in [alert.rule for alert in scans.only(second.out, Alert)]


def test_an_alert_goes_out_only_once_its_volume_would_survive(disk, tmp_path):
    survivors = []
    with serving(disk.root) as server, Sender(server.subscriber.endpoint) as sender:

        def publish(message):
            if isinstance(message, Alert) and not survivors:
                disk.copy_what_survives(tmp_path / "after")
                survivors.append(message.index)

        server.publisher.publish = publish
        for volume in scans.volumes(jerks=(Jerk(6, (0.0, 1.2, 0.0)),))[:7]:
            sender.send(volume)
    with serving(tmp_path / "after") as second:
        assert survivors == [second._session.runs.newest.run.index] == [6]
    assert not scans.only(second.out, Alert)


def test_a_sync_that_hangs_is_a_failing_disk_and_the_receipts_go_on(disk, monkeypatch):
    monkeypatch.setattr(writer, "_SYNC_PATIENCE", 0.2)
    monkeypatch.setattr("boldstream.service.session.syncer._PATIENCE", 0.2)
    with serving(disk.root) as server:
        disk.working.clear()
        try:
            with Sender(server.subscriber.endpoint) as sender:
                for volume in scans.volumes()[:3]:
                    sender.send(volume)
            wait_for(lambda: "disk" in [a.rule for a in scans.only(list(server.out), Alert)])
        finally:
            disk.working.set()


def test_a_torn_state_gives_way_to_its_synced_copy(tmp_path):
    state = SessionState(tmp_path / "state.json")
    state.announce(RunStart("run"))
    state.save()
    state.sync(state.content)
    (tmp_path / "state.json").write_bytes(b"")
    assert list(SessionState(tmp_path / "state.json").announced) == ["run"]


def test_our_own_backlog_shows_as_latency_and_not_as_a_late_scanner(tmp_path):
    volumes, held_s = scans.volumes()[:30], 1.0
    with serving(tmp_path) as server, Sender(server.subscriber.endpoint) as sender:
        sender.send(volumes[0])
        sender.flush()
        with server._session.lock:
            sender.send(volumes[1])
            wait_for(lambda: server.subscriber.stamp or server.subscriber.queued)
            for volume in volumes[2:]:
                sender.send(volume)
            wait_for(lambda: server.subscriber.queued >= 15)
            time.sleep(held_s)
            assert sender.backlog == 29
        sender.flush()
    qualities = scans.only(server.out, Quality)
    assert [quality.index for quality in qualities] == list(range(30))
    # Some waited in the service, and the rest in the sender.
    assert all(quality.latency_ms >= 1000 * held_s - 1 for quality in qualities[1:])
    assert all(quality.late_s is None for quality in qualities[17:])
