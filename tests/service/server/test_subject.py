import pytest

from boldstream.service.pipeline.run import Run
from boldstream.service.protocols.setup import Setup
from boldstream.service.server.security import subject_token
from boldstream.service.server.web.subject_routes import ArrivalTimes, screen
from tests import scans
from tests.service.server.test_guard import ask

TOKEN = subject_token("secret")


def test_the_subjects_token_opens_its_page_and_nothing_else():
    assert ask("/subject")[0] == ask("/subject/ws", "token=wrong")[0] == 401
    for token in (TOKEN, "secret"):
        status, headers = ask("/subject", f"token={token}")
        assert status == 303 and "secret" not in headers["set-cookie"]
    cookie = headers["set-cookie"].split(";")[0]
    for path in ("/subject", "/subject/page.js", "/subject/page.css", "/subject/ws"):
        assert ask(path, cookie=cookie)[0] == 200
    for path in ("/", "/ws", "/api/status", "/metrics", "/console/main.js", "/subject/../api/runs"):
        assert ask(path, cookie=f"{cookie}; boldstream-0={TOKEN}")[0] == 401
        assert (
            ask(path, f"token={TOKEN}")[0] == ask(path, authorization=f"Bearer {TOKEN}")[0] == 401
        )


def test_the_most_punctual_volume_sets_the_clock():
    clock = ArrivalTimes()
    starts = [clock.start("a", i, 100 + 2 * (i + 1) + late, 2) for i, late in enumerate([1, 0, 3])]
    assert starts == [101, 100, 100]
    assert clock.start("a", 3, 168, 2) == 160  # the scan paused
    assert clock.start("b", 0, 164, 2) == 162


def test_a_run_without_feedback_gets_its_cues_ahead_of_time(tmp_path):
    clock, volumes = ArrivalTimes(), scans.volumes()
    run = Run("r", volumes[0], Setup(events=list(scans.EVENTS)), tmp_path)
    list(run.analyse(volumes[0], arrived=502.0))
    shown = screen(run, clock, 503.5)
    assert shown.now == pytest.approx(3.5) and shown.cues == [(10, 26, "tap")]
    assert shown.value is shown.motion is None and 4 < shown.late_at < shown.neutral_at < 11
    assert screen(run, clock, 503.5, since_pulse=4.2).now == pytest.approx(4.2)
    run.end("end")
    run.close()
    assert screen(run, clock, 504) is screen(None, clock, 504) is None
