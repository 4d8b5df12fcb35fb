import os
import shutil
from pathlib import Path

import pytest
from msgspec import json

from boldstream.algorithms.errors import InputError
from boldstream.service.protocols.feedback import FeedbackCourse, FeedbackRecord
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.setup import Setup
from boldstream.service.protocols.visit_plan import load_plans
from boldstream.service.protocols.watcher import PATIENCE, ProtocolWatcher

REGION = 'detection.expect = "a"\nregions.a = {centre_mm = [0, 0, 0], radius_mm = 5}'


@pytest.fixture
def folder(tmp_path):
    (tmp_path / "protocols").mkdir()
    (tmp_path / "protocols/motor.toml").write_text("volumes = 5")
    return tmp_path / "protocols"


def watch(folder, required=True, **options):
    return ProtocolWatcher(ProtocolLibrary(Setup()), folder, required, **options)


def after(watcher, polls=PATIENCE + 1):
    troubles = [watcher.poll() for _ in range(polls)][-1]
    watcher.apply()
    return troubles


def test_edits_additions_and_removals_are_picked_up(folder):
    watcher = watch(folder, detectors=["fdr"])
    library, begun = watcher.library, watcher.library.choose("motor")
    assert after(watcher) == [] and library.choose("motor") is begun
    (folder / "motor.toml").write_text("volumes = 60")
    (folder / "rest.toml").write_text("volumes = 7")
    after(watcher, 1)
    assert library.named == {"motor": begun}, "a file is read only once it stands still"
    after(watcher, 1)
    assert [setup.protocol.volumes for setup in library.named.values()] == [60, 7]
    assert library.choose("rest").protocol.detection.detectors == ["fdr"]
    (folder / "rest.toml").unlink()
    assert after(watcher, PATIENCE) == [] and "rest" in library.named
    assert after(watcher, 1) == [] and list(library.named) == ["motor"]


def test_a_broken_file_is_reported_after_a_while_and_the_last_good_one_stays(folder):
    watcher = watch(folder)
    (folder / "motor.toml").write_text("volumes = ")
    assert after(watcher, PATIENCE) == []
    (trouble,) = after(watcher, 1)
    assert "last good version" in trouble and "motor.toml, line 1" in trouble
    assert after(watcher) == [trouble] and watcher.library.choose("motor").protocol.volumes == 5
    (folder / "motor.toml").write_text("volumes = 66")
    assert after(watcher, 2) == [] and watcher.library.choose("motor").protocol.volumes == 66


def test_the_files_that_a_protocol_names_are_followed_and_so_is_the_default(folder, tmp_path):
    events, default = tmp_path / "e.tsv", tmp_path / "site.toml"
    default.write_text("volumes = 90")
    events.write_text("onset\tduration\n10\t10\n")
    watcher = watch(folder)
    watcher.follow_default(default, lambda: load_setup(default, [events]), [events])
    (folder / "motor.toml").write_text('design.events = "../later.tsv"')
    assert "later.tsv" in after(watcher)[0]
    for path in (events, tmp_path / "later.tsv"):
        path.write_text("onset\tduration\n200\t10\n")
    assert after(watcher, 2) == []
    library = watcher.library
    assert library.default.events[0].onset == library.choose("motor").events[0].onset == 200
    default.unlink()
    assert "default protocol" in after(watcher)[0] and library.choose("site") is library.default


def test_a_default_from_a_pipe_is_read_once(folder):
    out, into = os.pipe()
    os.write(into, b"volumes = 12")
    os.close(into)
    watcher, path = watch(folder), Path(f"/dev/fd/{out}")
    watcher.follow_default(path, lambda: load_setup(path))
    watcher.read(folder / "motor.toml")
    assert after(watcher) == [] and watcher.library.default.protocol.volumes == 12
    os.close(out)


def test_only_a_configured_folder_can_stop_the_start(folder):
    (folder / "bad.toml").write_text("volume = 5")
    for place, said in ((folder, "did you mean 'volumes'"), (folder / "none", "no such folder")):
        with pytest.raises(InputError, match=said):
            watch(place)
    assert after(watch(folder / "none", required=False)) == []
    watcher = watch(folder, required=False)
    assert "not offered" in after(watcher)[0] and list(watcher.library.named) == ["motor"]


def test_a_share_that_goes_takes_no_protocol_with_it(folder):
    watcher = watch(folder)
    shutil.rmtree(folder)
    assert "cannot be read" in after(watcher)[0] and "motor" in watcher.library.named


def test_a_plan_keeps_its_protocol_and_misses_its_region(folder, tmp_path):
    (folder / "motor.toml").write_text(REGION)
    (tmp_path / "plan.toml").write_text('[[runs]]\nprotocol = "motor"')
    watcher = watch(folder)
    watcher.keep(load_plans([tmp_path / "plan.toml"], watcher.library.named))
    (folder / "motor.toml").write_text("volumes = 8")
    assert "waits for region 'a'" in after(watcher)[0]
    (folder / "motor.toml").unlink()
    assert "has been removed" in after(watcher)[0]
    assert watcher.library.choose("motor").protocol.volumes == 8


def test_the_next_subjects_arm_of_a_trial_is_picked_up(tmp_path):
    (tmp_path / "donor").mkdir()
    course = FeedbackCourse("continuous", [1.0, 2.0], [0.1, 0.2], [])
    (tmp_path / "donor/feedback.json").write_bytes(json.encode(FeedbackRecord(1, None, course)))
    (tmp_path / "trial.toml").write_text(
        "regions.a = { centre_mm = [0, 0, 0], radius_mm = 5 }\n"
        'feedback = { region = "a", allocation = "arm.txt" }'
    )
    (tmp_path / "arm.txt").write_text("real")
    watcher = ProtocolWatcher(library := ProtocolLibrary(Setup()), tmp_path, True)
    assert not library.named["trial"].sham
    (tmp_path / "arm.txt").write_text("sham donor")
    for _ in range(3):
        watcher.poll()
        watcher.apply()
    assert library.named["trial"].sham
    (tmp_path / "plan.toml").write_text('[[runs]]\nprotocol = "trial"')
    plans = load_plans([tmp_path / "plan.toml"], {})
    watcher.keep(plans)
    with pytest.raises(InputError, match="read only once"):
        watch(tmp_path / "elsewhere", required=False).keep(plans)
