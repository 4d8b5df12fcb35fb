"""The demo, and through it the visit's report in the real service."""

import re
import signal
import subprocess
import sys
from contextlib import contextmanager

import pytest

from boldstream.service.storage.summary import read_summary
from boldstream.service.storage.visit_record import read_visit, visit_folders
from tests.end_to_end.harness import COMMAND, Service, wait_for

NO_EXTRAS = (
    "import sys; sys.modules.update(nilearn=None, abagen=None, SimpleITK=None); "
    "import runpy; runpy.run_module('boldstream.service', run_name='__main__')"
)


@contextmanager
def demo(folder, *flags, command=COMMAND, end_at=None):
    """Once the demo has played, its service and all that it printed.

    When it first prints ``end_at``, its first run is ended as from the console.
    """
    flags = "demo", "--speed=0", "--linger=200", "--http=127.0.0.1:0", *flags
    pipes = {"stdout": subprocess.PIPE, "stderr": subprocess.STDOUT, "text": True}
    # A shell's background job ignores Ctrl-C, and its children would inherit that.
    command = "env", "--default-signal=INT", *command
    with subprocess.Popen([*command, *flags], cwd=folder, **pipes) as process:
        try:
            said, service = process.stdout.readline(), Service(folder)
            service.url = re.search(r"http://\S+", said)[0]
            while "The console stays" not in said:
                said += (line := process.stdout.readline())
                assert line, said
                if end_at and end_at in line:
                    service.request("/api/runs/demo/end", {})
                    end_at = None
            yield service, said
            process.send_signal(signal.SIGINT)
            assert "Traceback" not in said + process.communicate(timeout=60)[0]
            assert process.returncode == 0
        finally:
            process.kill()


def test_a_plain_install_plays_a_visit_whose_report_follows_the_operator(tmp_path):
    command = [sys.executable, "-c", NO_EXTRAS]
    with demo(tmp_path, "--volumes=20", command=command, end_at="simulated scan") as (
        service,
        said,
    ):
        assert 'pip install ".[anatomy]"' in said and "simulated scan: 1/" in said
        assert read_summary(tmp_path / "boldstream-demo/demo").volumes < 20
        assert read_summary(tmp_path / "boldstream-demo/demo-words").volumes == 20
        (folder,) = visit_folders(tmp_path / "boldstream-demo")
        address = f"/api/visits/{folder.name}/report"
        assert service.url + address in said
        status, page = service.request(address)
        assert status == 200 and b"repeated as demo-words-again" in page

        choice = {"run": "demo-words", "left_out": True}
        assert service.request("/api/visits/current/runs", choice)[0] == 200
        page = service.request("/api/visits/current/report")[1]
        assert b"It is left out" in page
        wait_for(lambda: (folder / "report.html").read_bytes() == page)

        assert service.request("/api/visits", {})[0] == 200
        assert b"Nothing is scanned yet" in service.request("/api/visits/current/report")[1]
        assert service.request(address)[1] == page
        assert service.request("/api/visits/other/report")[0] == 404


@pytest.mark.long
def test_the_demo_stops_early_repeats_and_names_the_hand_areas(tmp_path):
    with demo(tmp_path) as (_, said):
        assert re.findall(r"\[(stop|repeat)\]", said) == ["stop", "repeat", "stop"]
        assert "volume 12: [warn] The head moved" in said and "The subject can come out." in said
    (folder,) = visit_folders(tmp_path / "boldstream-demo")
    assert [run.state for run in read_visit(folder).runs] == ["done", "repeat", "done"]
    hands = read_summary(tmp_path / "boldstream-demo/demo")
    assert hands.volumes < 120
    for hand, side in (("right_hand", "left"), ("left_hand", "right")):
        found = hands.contrasts[hand]
        assert f"{side} precentral gyrus" in found.regions[0].label
        assert (found.regions[0].centroid_mm[0] < 0) == (side == "left")
        assert found.whole_brain.side == side
    page = (folder / "report.html").read_text("utf-8")
    assert "Every task is done." in page and "left pars opercularis" in page
    assert "Pooled from the runs demo-words, demo-words-again." in page
