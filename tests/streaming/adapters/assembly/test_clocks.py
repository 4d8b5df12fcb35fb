"""The TR that goes out, against clocks whose true pace is known."""

import random

import pytest

from boldstream.streaming.adapters.assembly.assembler import Assembler
from boldstream.streaming.adapters.formats import dicom
from boldstream.streaming.adapters.options import Options
from tests.exports import classic, voxels

NOON = 43200.25


def clock(time):
    time = round(time, 4) % 86400
    return f"{int(time // 3600):02}{int(time // 60 % 60):02}{time % 60:07.4f}"


def sent(times, header, live=True, missing=(), maker="Philips", **options):
    """The volumes, the warnings, and how many volumes had gone out after each had come."""
    files = classic(
        voxels(len(times), (2, 2, 2)),
        Manufacturer=maker,
        RepetitionTime=1000 * header,
        AcquisitionTime=lambda t: clock(times[t]),
        AcquisitionNumber=lambda t: t + 1,
    )
    volumes, warnings, counts = [], [], []
    assembler = Assembler(Options(**options), warnings.append, pytest.fail)
    for t in (t for t in range(len(times)) if t not in missing):
        for file in files[2 * t : 2 * t + 2]:
            assembler.add(*dicom.pieces(file))
        volumes += assembler.ready(patient=not live)
        counts.append(len(volumes))
    volumes += assembler.ready(final=True)
    assert len(volumes) == len(times) - len(missing)
    (tr,) = {volume.tr for volume in volumes}
    return tr, " ".join(warnings), counts


def even(tr, start=NOON, count=14):
    return [start + n * tr for n in range(count)]


@pytest.mark.parametrize("live", [True, False])
@pytest.mark.parametrize(
    ("times", "header", "missing"),
    [
        (even(2, 86397.5), 2, ()),
        (even(2), 2, (1, 2, 5)),
        ([NOON] * 6, 2, ()),
        ([0] * 6, 2, ()),
        (even(0.003), 2, ()),
        ([random.Random(n).uniform(0, 86400) for n in range(14)], 2, ()),
        *(([t // 1 for t in even(tr, NOON + 0.6)], tr, ()) for tr in (0.4, 0.8, 1.35, 2.1, 2.9)),
        ([NOON - 11, *even(3)], 3, ()),
    ],
)
def test_a_right_header_stands(times, header, missing, live):
    tr, warnings, _ = sent(times, header, live, missing, maker="SIEMENS")
    assert (tr, warnings) == (header, "")


def test_jitter_changes_nothing():
    for seed in range(40):
        rng = random.Random(seed)
        header, jitter = rng.choice([0.5, 0.8, 2.0]), rng.choice([0.003, 0.02, 0.05])
        times = [t + rng.uniform(-jitter, jitter) for t in even(header)]
        assert sent(times, header, seed % 4 > 0)[:2] == (header, ""), seed


@pytest.mark.parametrize("live", [True, False])
@pytest.mark.parametrize(
    ("times", "header", "true", "missing"),
    [
        (even(1.35), 1, 1.35, ()),
        (even(2.055), 2, 2.055, ()),
        (even(1.5), 3, 1.5, ()),
        (even(1.5, 86398.2), 0.055, 1.5, ()),
        (even(4), 2, 4, (1, 3)),
        (even(4, count=2), 2, 4, ()),
        (even(2.4), 0, 2.4, ()),
        ([NOON - 11, *even(3)], 0.06, 3, ()),
        ([t // 1 for t in even(2.5)], 0.055, 2.5, ()),
    ],
)
def test_the_clocks_win_with_a_warning(times, header, true, missing, live):
    tr, warnings, _ = sent(times, header, live, missing)
    assert tr == true and "The clocks are used" in warnings


def test_how_long_the_start_of_a_run_waits():
    assert sent(even(2, count=4), 2)[2] == [0, 2, 3, 4]
    assert sent(even(4, count=4), 2)[2] == [0, 0, 3, 4]


def test_a_given_tr_wins():
    assert sent(even(4), 2, tr=3)[:2] == (3, "")


def test_what_shows_too_late_is_reported():
    coarse = [t // 1 for t in even(1.35, count=24)]
    assert sent(coarse, 1, live=False)[0] == 1.35
    tr, warnings, _ = sent(coarse, 1)
    assert tr == 1 and "about 1.3 s apart" in warnings and "cannot be trusted" in warnings
    tr, warnings, _ = sent(even(2, count=12) + even(2, NOON + 33, 12), 2)
    assert tr == 2 and "not evenly spaced" in warnings
    assert "may not be the time between" in sent([NOON] * 3, 0.055)[1]


def test_a_lone_volume_goes_out_before_the_next_run(monkeypatch):
    now = [0.0]
    monkeypatch.setattr("time.monotonic", lambda: now[0])
    assembler, runs = Assembler(Options(), pytest.fail, pytest.fail), []
    for number in (5, 6):
        tags = {"Manufacturer": "Philips", "TemporalPositionIdentifier": 1}
        for file in classic(voxels(1), number, AcquisitionTime="120000.5", **tags):
            file.add_new(0x20011018, "SL", 4)
            assembler.add(*dicom.pieces(file))
        runs.append([volume.run[:4] for volume in assembler.ready()])
        now[0] += 2
    now[0] += 20
    runs.append([volume.run[:4] for volume in assembler.ready()])
    assert runs == [[], ["s005"], ["s006"]]
