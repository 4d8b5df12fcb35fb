import logging
import os
import shutil
import time
from datetime import UTC, datetime
from types import SimpleNamespace
from unittest import mock

import msgspec
import pytest

from boldstream.service.protocols.watcher import ProtocolWatcher
from boldstream.service.storage.retention import Retention
from boldstream.service.storage.summary import read_summary
from boldstream.service.storage.visit_record import VISITS, RunRecord, VisitRecord, write_visit
from boldstream.streaming import RunEnd
from tests import scans
from tests.service.session.desk import Desk


@pytest.fixture
def desk(tmp_path):
    """A service whose current visit has one saved run."""
    desk = Desk(tmp_path / "runs")
    desk.send(*scans.volumes()[:10], RunEnd("run"))
    desk.wait_for(lambda: "saved" in desk.states())
    yield desk
    desk.session.close()


def old_run(desk, name, days, place=None, **fields):
    then = time.time() - 86_400 * days
    started = datetime.fromtimestamp(then, UTC).isoformat()
    (folder := place or desk.folder / name).mkdir()
    summary = read_summary(desk.folder / "run")
    msgspec.structs.replace(summary, run=name, started=started, **fields).write(folder)
    os.utime(folder / "run.json", (then, then))
    return RunRecord(id=name, started=started)


def old_visit(desk, id, *runs):
    visit = VisitRecord(id=id, started=runs[0].started, ended=runs[0].started, runs=list(runs))
    write_visit(desk.folder / VISITS / id, msgspec.json.encode(visit))


def sweep(desk, days=None, free=None):
    Retention(desk.data, days, free, desk.session.lock, desk.session.in_use).sweep()
    return {path.name for path in desk.folder.glob("[!.]*")}


def test_only_our_own_old_folders_go_and_each_is_logged(desk, tmp_path, caplog):
    old_visit(desk, "gone", old_run(desk, "old", 40))
    old_visit(desk, "partly", old_run(desk, "older", 50), old_run(desk, "young", 20))
    old_run(desk, "offline", 40, source="analyze")
    old_run(desk, "later", 40, format_version=99)
    old_run(desk, "old", 40, desk.folder / "old to keep")
    old_run(desk, "link", 40, tmp_path / "archive")
    (desk.folder / "link").symlink_to(tmp_path / "archive")
    (desk.folder / "old" / "inner").symlink_to(tmp_path / "archive")
    (desk.folder / "notes").mkdir()
    with caplog.at_level(logging.INFO):
        left = sweep(desk, days=30)
    assert left == {"run", "young", "offline", "later", "old to keep", "link", "notes"}
    assert (tmp_path / "archive/run.json").exists()
    assert [(desk.folder / VISITS / id).exists() for id in ("gone", "partly")] == [False, True]
    assert [record.fields["id"] for record in caplog.records] == ["older", "old", "gone"]


def test_the_oldest_go_until_there_is_room(desk):
    for days in (1, 2, 3):
        old_run(desk, f"day{days}", days)

    def usage(_):
        return SimpleNamespace(free=1e9 * (10 - len(list(desk.folder.glob("day*")))))

    with mock.patch.object(shutil, "disk_usage", usage):
        assert sweep(desk, free=9) == {"run", "day1"}


def test_the_current_visit_and_a_run_that_may_go_on_stay_on_a_full_disk(desk):
    session = desk.session
    session.state.forget("run")  # as an hour later
    assert sweep(desk, 1e-9, 1e6) == {"run"}
    session.visits.begin(None)
    assert sweep(desk, 1e-9, 1e6) == {"run"}
    desk.send(*scans.volumes("next")[:10], RunEnd("next"), scans.volumes("paused")[0])
    desk.fall_silent()
    desk.wait_for(lambda: desk.states().count("saved") == 3)
    session.state.forget("next")
    assert sweep(desk, 1e-9, 1e6) == {"next", "paused"}


def test_what_a_protocol_names_stays_and_a_read_only_folder_stops_nothing(desk, tmp_path):
    for days, name in enumerate(("plain", "locked", "donor"), 40):
        old_run(desk, name, days)
    (desk.folder / "locked").chmod(0o555)
    (protocols := tmp_path / "protocols").mkdir()
    (protocols / "arm.txt").write_text("sham ../runs/donor")
    (protocols / "train.toml").write_text(
        "regions.a = {centre_mm = [0, 0, 0], radius_mm = 9}\n"
        '[feedback]\nregion = "a"\nallocation = "arm.txt"'
    )
    session = desk.session
    watcher = ProtocolWatcher(session.library, protocols, required=False)
    limits = 30, None
    Retention(
        desk.data, *limits, session.lock, session.in_use, watcher.needed, session.alerts.warn
    ).sweep()
    assert {path.name for path in desk.folder.glob("[!.]*")} == {"run", "donor", "locked"}
    session.publish_background()
    assert "locked cannot be removed" in desk.alerts("retention")[0].message
