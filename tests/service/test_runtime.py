import threading
from contextlib import closing

from boldstream.service.runtime import CalibrationThread


def test_only_waiting_for_an_unfinished_job_counts_as_held_up():
    with closing(CalibrationThread()) as defer:
        first, go = defer(int), threading.Event()
        begun = threading.Event()
        second = defer(lambda: begun.set() or go.wait(60))
        assert begun.wait(60) and first() == 0 and not defer.held_up()
        threading.Thread(target=lambda: defer._awaited.wait(60) and go.set()).start()
        assert second()
        assert [defer.held_up(), defer.held_up()] == [True, False]
