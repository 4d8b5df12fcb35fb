"""Which runs get a T1, and what is kept of it."""

import time
from unittest import mock

import numpy as np
import pytest

from boldstream.algorithms.anatomy.linear import coregister
from boldstream.algorithms.core.resampling import Image, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion import brain_mask
from boldstream.service.inputs.recording import open_recording
from boldstream.service.pipeline.anatomy.results import Anatomy, Coregistration
from boldstream.service.pipeline.anatomy.subject import Subject
from boldstream.service.protocols.structures import template_file
from boldstream.service.session.needs import coregistration
from boldstream.service.storage.visit_record import visit_of
from boldstream.streaming import RunEnd, Structural
from boldstream.streaming.files.images import read_image
from tests.service.session.desk import Desk
from tests.service.session.test_visit import crash, settle, volumes


@pytest.fixture
def offered():
    """In place of the registrations, a T1 is its person's number. This lists those tried."""
    tried = []

    def job(setup, epi, brain, sent, fit):
        def register():
            tried.append(person := int(sent().t1.data.max()))
            fits = np.corrcoef(epi.data.ravel(), volumes("", person)[5].data.ravel())[0, 1] > 0.99
            return Coregistration(Anatomy(epi) if fits else None)

        return register

    with (
        mock.patch.object(coregistration, "coregistration_job", job),
        mock.patch.object(Subject, "brain", lambda self: Image(self.t1.data[:2], self.t1.affine)),
    ):
        yield tried


def files(desk):
    desk.session.visits.store.flush()
    return sorted(desk.folder.glob(".visits/*/*_T1w.nii.gz"))


def send_t1(desk, person, study=None):
    before = {path.name for path in files(desk)}
    desk.send(Structural("t1", np.full((4, 4, 4), person, "f4"), np.eye(4), study))
    desk.wait_for(lambda: {path.name for path in files(desk)} - before)


def scan(desk, name, person=1, study=None):
    """Send a run, and say whether it got a T1."""
    desk.send(*volumes(name, person, 8, study=study))
    settle(desk)
    desk.session.tick()
    run = desk.session.runs.newest.run
    desk.wait_for(lambda: not run.coregistration or run.coregistration.done())
    desk.send(RunEnd(name))
    desk.session.publish_background()
    return run.anatomy is not None


def test_a_t1_outlives_a_crash_before_and_after_the_first_run(tmp_path, offered):
    send_t1(desk := Desk(tmp_path), 1, "a")
    for name, study in (("one", "a"), ("two", None)):
        crash(desk)
        desk = Desk(tmp_path)
        assert scan(desk, name, study=study)
    (file,) = files(desk)
    desk.finish()
    assert file.parent == visit_of(tmp_path / "two") and read_image(file)[0].shape == (2, 4, 4)


@pytest.mark.parametrize("change", ["button", "study", "head", "break"])
def test_the_next_visit_never_gets_the_old_t1(desk, offered, change):
    send_t1(desk, 1)
    assert scan(desk, "old", study="a")
    if change == "button":
        desk.session.visits.begin(None)
    with mock.patch("time.time", return_value=time.time() + 3 * 3600 * (change == "break")):
        desk.session.publish_visit()
    scan(desk, "new", 1 + (change == "head"), "b" if change == "study" else None)
    desk.finish()
    assert offered == [1]


@pytest.mark.parametrize(("person", "study"), [(2, None), (2, "b"), (1, None), (1, "a")])
def test_a_t1_between_two_subjects_goes_only_to_its_own(desk, offered, person, study):
    scan(desk, "old", study="a")
    send_t1(desk, person, study)
    assert scan(desk, "new", 2, study and "b") == (person == 2)
    kept = [path.parent for path in files(desk)]
    desk.finish()
    assert (visit_of(desk.folder / "new") in kept) == (person == 2)
    assert (visit_of(desk.folder / "old") in kept) == (study == "a")


def test_a_t1_counts_as_a_scan_of_the_sitting(desk, offered):
    with mock.patch("time.time", return_value=time.time() + 1.9 * 3600):
        send_t1(desk, 1)
    with mock.patch("time.time", return_value=time.time() + 2.1 * 3600):
        desk.session.publish_visit()
    assert scan(desk, "first")
    desk.finish()


def test_a_t1_whose_brain_is_not_found_is_never_written_and_its_loss_is_told(tmp_path, offered):
    desk = Desk(tmp_path)
    with mock.patch.object(Subject, "brain", side_effect=InputError("no brain")):
        desk.send(Structural("t1", np.ones((4, 4, 4), "f4"), np.eye(4)))
        assert scan(desk, "one") and not files(desk)
    crash(desk)
    desk = Desk(tmp_path)
    assert not scan(desk, "two")
    assert "Send it again" in desk.alerts("anatomy")[0].message
    desk.finish()


@pytest.mark.long
def test_the_brain_alone_registers_as_the_whole_head_does(data):
    whole = Subject(Image(*read_image(data / "task-visual/T1w.nii.gz")))
    stored = Subject(whole.brain())
    volumes = open_recording(data / "task-visual/bold.nii.gz").volumes("run")
    first = next(volume for volume in volumes if volume.index == 4)
    epi = Image(first.as_float32(), first.affine)
    brain = brain_mask(epi.data, epi.affine)
    places = Image(brain, epi.affine).places()
    there, again = (moved(coregister(epi, brain, s.t1)[0], places) for s in (whole, stored))
    assert np.linalg.norm(there - again, axis=1).mean() < 1
    assert np.mean(stored.t1.at(there) > 0) > 0.98

    # The fronts of the eyes, the bridge and the tip of the nose, and the ears, in the template.
    face = [
        (-33, 68, -36),
        (33, 68, -36),
        (0, 82, -32),
        (0, 95, -62),
        (-80, -20, -45),
        (80, -20, -45),
    ]
    assert not stored.t1.at(whole.warp_to(template_file()).to_subject(np.array(face, float))).any()
