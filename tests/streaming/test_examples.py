import subprocess
import sys
from pathlib import Path

import numpy as np
import pytest

from boldstream.streaming import Map, Publisher, RunState, Subscriber, decode

EXAMPLES = Path(__file__).parents[2] / "examples"


@pytest.fixture
def start():
    started = []

    def start(name, *arguments):
        command = [sys.executable, EXAMPLES / name, *arguments]
        started.append(subprocess.Popen(command, stdout=subprocess.PIPE, text=True))
        return started[-1]

    yield start
    for process in started:
        process.kill()
        process.communicate()


@pytest.mark.parametrize(
    ("name", "options", "topics"),
    [
        ("plain_sender.py", [], ["volume"] * 20),
        (
            "send_volumes.py",
            ["--volumes=2", "--pause=0"],
            ["run.start", "volume", "volume", "run.end"],
        ),
    ],
)
def test_senders(start, name, options, topics):
    with Subscriber("tcp://127.0.0.1:*") as subscriber:
        process = start(name, subscriber.endpoint, *options)
        assert [decode(subscriber.receive(30)).topic for _ in topics] == topics
        assert subscriber.receive(0) is None
        assert process.wait(30) == 0


def test_print_maps(start):
    ones = np.ones(8, np.uint8)
    with Publisher("tcp://127.0.0.1:*") as publisher:
        process = start("print_maps.py", publisher.endpoint)
        assert process.stdout.readline().startswith("connected")
        publisher.publish(Map("r", 0, "task", (2, 2, 2), np.eye(4), np.packbits(ones), ones, ones))
        publisher.publish(RunState("r", 0, "ended"))
        assert "0 confirmed and 8 provisional" in process.stdout.read()
        assert process.wait(30) == 0


def test_importing_streaming_leaves_the_heavy_libraries_alone():
    code = "import sys, boldstream.streaming; print(*{'numba', 'scipy'} & set(sys.modules))"
    assert subprocess.check_output([sys.executable, "-c", code], text=True).strip() == ""
