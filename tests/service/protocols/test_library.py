"""Events that were counted in volumes stay on them when a run announces its own TR."""

import msgspec
import pytest

from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.setup import Setup
from boldstream.streaming import Event, RunStart

PRT = "ResolutionOfTime: Volumes\nParametricWeights: 1\nNrOfConditions: 1\ngo\n2\n6 10 0\n21 25 2\n"


@pytest.fixture(params=[("volumes", None), ("seconds", None), ("volumes", 1.0)])
def case(request, tmp_path):
    """A library, and its events at a TR of 3 s."""
    unit, flag = request.param
    (tmp_path / "go.prt").write_text(PRT)
    (tmp_path / "cue.tsv").write_text("onset\tduration\ttrial_type\n7\t1\tcue\n")
    (tmp_path / "task.toml").write_text(
        f'tr = 2\ncontrasts.slope = "go_x_weight1"\n[design]\nunit = "{unit}"\n'
        'events = ["go.prt", "cue.tsv"]\nblocks.tap = { onsets = 30, duration = 4 }'
    )
    spans = [(15, 15), (60, 15), (7, 1), (15, 15), (60, 15)]
    spans.append((90, 12) if unit == "volumes" else (30, 4))
    return ProtocolLibrary(load_setup(tmp_path / "task.toml", tr=flag)), spans


def test_only_times_in_volumes_follow_an_announced_tr(case):
    library, spans = case
    bare = msgspec.to_builtins(Setup())
    timed = msgspec.to_builtins(Setup().overridden(tr=3.0))
    for fields in ({"tr": 3.0}, {"tr": 3.0, "setup": bare}, {"setup": timed}):
        setup = library.announced(RunStart("run", **fields), None, None)
        assert [(event.onset, event.duration) for event in setup.events] == spans
        assert setup.protocol.tr == 3


def test_announced_events_are_in_seconds(case):
    events = [Event(10, 5, "go")]
    assert case[0].announced(RunStart("run", events=events, tr=3.0), None, None).events == events
