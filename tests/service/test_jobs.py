import logging
import threading

import pytest

from boldstream.service.jobs import Jobs


@pytest.fixture
def jobs():
    yield (jobs := Jobs())
    jobs.close()


def test_a_job_is_done_once_while_it_is_wanted(jobs):
    calls = []
    for _ in range(3):
        assert jobs.want("key", lambda: calls.append(1) or 7, "slow").result(60) == 7
        jobs.sweep()
    assert len(calls) == 1
    jobs.sweep()
    assert jobs.want("key", lambda: 8, "slow").result(60) == 8


def test_what_is_no_longer_wanted_is_never_begun_and_other_lanes_go_on(jobs):
    go = threading.Event()
    busy = jobs.start(lambda: go.wait(60), "anatomy")
    unwanted = jobs.want("unwanted", pytest.fail, "anatomy")
    kept = jobs.want("kept", lambda: 1, "anatomy", keep=True)
    assert jobs.start(lambda: 2, "urgent").result(60) == 2
    jobs.sweep()
    jobs.sweep()
    go.set()
    assert (busy.result(60), unwanted.cancelled(), kept.result(60)) == (True, True, 1)


def test_a_failed_job_keeps_its_traceback_and_its_lane(jobs, caplog):
    def faulty_work():
        raise KeyError("planted")

    with caplog.at_level(logging.ERROR):
        assert isinstance(jobs.start(faulty_work, "anatomy").exception(60), KeyError)
    assert "in faulty_work" in caplog.text
    assert jobs.start(lambda: 1, "anatomy").result(60) == 1


def test_closing_waits_for_no_job(jobs):
    go, begun = threading.Event(), threading.Event()
    job = jobs.start(lambda: begun.set() or (go.wait(60) and threading.current_thread()), "slow")
    assert begun.wait(60)
    jobs.close()
    assert not job.done()
    go.set()
    assert job.result(60).daemon
