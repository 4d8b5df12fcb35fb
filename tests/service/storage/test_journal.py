import json
import os
import re
import resource
import signal

import nibabel as nib
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec import Raw
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.export.bids import export
from boldstream.service.storage.journal import records
from boldstream.service.storage.journal.reader import JournalReader
from boldstream.service.storage.journal.writer import JournalWriter
from boldstream.streaming import Event, RunUpdate, Volume, encode
from tests import scans
from tests.end_to_end.harness import wait_for

AFFINE = np.array([[0, -2, 0, 9], [3, 0, 0, -4], [0, 0, 4, 1], [0, 0, 0, 1.0]])
DATA = np.arange(5 * 24, dtype=">i2").reshape(5, 2, 3, 4)
VOLUMES = [
    Volume("r 1", i, v, AFFINE, 2.0, (0, 1, 0.5, 1.5), slope=2.0) for i, v in enumerate(DATA)
]


def took(volume):
    _, header, payload = encode(volume)
    return records.Took(Raw(header)), payload


def write(path, volumes):
    writer = JournalWriter(path)
    writer.append(records.Began("r 1", "2026-01-01", Setup(events=[Event(4, 2, "b c")])))
    for volume in volumes:
        writer.append(*took(volume))
    writer.append(records.Updated(Raw(encode(RunUpdate("r 1", [Event(1, 2, "a")]))[1])))
    assert writer.close()
    return path.read_bytes()


@pytest.fixture(scope="module")
def journal(tmp_path_factory):
    path = tmp_path_factory.mktemp("journal") / records.FILE
    whole = write(path, VOLUMES)
    expected = list(JournalReader(path))
    assert len(expected) == len(VOLUMES) + 2
    return path, whole, expected


def test_a_cut_at_any_byte_keeps_every_whole_record_and_is_reported(journal):
    path, whole, expected = journal
    ends = np.array([m.start() for m in re.finditer(records.MAGIC, whole)] + [len(whole)])
    path.write_bytes(whole)
    for cut in range(len(whole), ends[0] - 1, -1):
        os.truncate(path, cut)
        reader = JournalReader(path)
        assert list(reader) == expected[: (ends[1:] <= cut).sum()]
        assert bool(reader.faults) == (cut not in ends)


@settings(max_examples=200)
@given(st.data())
def test_damage_costs_only_its_own_records_and_never_changes_one(journal, data):
    path, whole, expected = journal
    start = data.draw(st.integers(0, len(whole) - 1))
    junk = data.draw(st.binary(max_size=20) | st.just(records.MAGIC * 3))
    path.write_bytes(whole[:start] + junk + whole[start + data.draw(st.integers(0, 20)) :])
    try:
        found = list(JournalReader(path))
    except InputError:
        assert start < whole.index(records.MAGIC), "only a damaged heading may cost the whole file"
    else:
        assert all(record in expected for record in found) and len(found) >= len(expected) - 2


def test_a_later_format_is_refused(tmp_path):
    (tmp_path / "j").write_bytes(records.TITLE + b"%d\n" % (records.FORMAT + 1))
    with pytest.raises(InputError, match="later release"):
        list(JournalReader(tmp_path / "j"))


def test_what_a_full_disk_refused_is_written_once_there_is_room(tmp_path):
    limit, handler = (
        resource.getrlimit(resource.RLIMIT_FSIZE),
        signal.signal(signal.SIGXFSZ, signal.SIG_IGN),
    )
    writer = JournalWriter(tmp_path / "j")
    try:
        resource.setrlimit(resource.RLIMIT_FSIZE, (600, limit[1]))
        for volume in VOLUMES:
            writer.append(*took(volume))
            writer.wait()
        trouble = writer.trouble
    finally:
        resource.setrlimit(resource.RLIMIT_FSIZE, limit)
        signal.signal(signal.SIGXFSZ, handler)
    assert trouble == "File too large"
    wait_for(lambda: writer.trouble is None)
    assert writer.close()
    reader = JournalReader(tmp_path / "j")
    assert [payload for _, payload in reader] == [
        v.tobytes("F") for v in DATA
    ] and not reader.faults


@pytest.mark.parametrize("slope", [2.0, 3.0])
def test_export_gives_bids_with_the_timing_kept_across_a_gap(tmp_path, slope):
    write(tmp_path / records.FILE, [VOLUMES[1], VOLUMES[0], replace(VOLUMES[4], slope=slope)])
    first, second = (export(tmp_path, tmp_path / "bids", "07", None) for _ in range(2))
    assert [path.name for path in (first, second)] == [
        f"sub-07_task-r1_run-{n}_bold.nii.gz" for n in (1, 2)
    ]
    image = nib.load(first)
    np.testing.assert_array_equal(image.get_fdata(), np.moveaxis(DATA, 0, 3) * [2, 2, 0, 0, slope])
    np.testing.assert_array_equal(image.affine, AFFINE)
    assert image.header.get_zooms()[3] == 2
    fields = json.loads(first.with_name("sub-07_task-r1_run-1_bold.json").read_text())
    assert (fields["SliceTiming"], fields["MissingVolumes"]) == ([0, 1, 0.5, 1.5], [2, 3])
    events = scans.table(first.with_name("sub-07_task-r1_run-1_events.tsv"))
    assert [(row["onset"], row["trial_type"]) for row in events] == [("1", "a"), ("4", "b c")]
