import numpy as np
from msgspec import Raw

from boldstream.service.storage.journal import records
from boldstream.service.storage.journal.reader import JournalIndex
from boldstream.streaming import Volume, encode


def record(index):
    volume = Volume("run", index, np.full((8, 8, 8), index, np.int16), np.eye(4), 2.0)
    _, header, payload = encode(volume)
    return b"".join(records.pack(records.Took(Raw(header)), payload))


def test_volumes_are_found_out_of_order_while_the_journal_grows_and_moves(tmp_path):
    path, index, last = tmp_path / "journal", JournalIndex(), record(3)
    between = b"".join(records.pack(records.Answered(0, 1.0)))
    whole = records.PREAMBLE + record(0) + between + record(2) + record(1)
    path.write_bytes(whole + last[:-9])
    assert [index.volume(path, n).data.max() for n in (1, 0, 2)] == [1, 0, 2]
    assert index.volume(path, 3) is None
    path.write_bytes(whole + last)
    assert index.volume(path.rename(tmp_path / "moved"), 3).data.min() == 3


def test_a_damaged_volume_is_missing_and_no_other_stands_in_for_it(tmp_path):
    path, index = tmp_path / "journal", JournalIndex()
    path.write_bytes(records.PREAMBLE + record(0)[:-1] + b"\x7f" + b"junk" + record(1))
    assert index.volume(path, 0) is None
    assert index.volume(path, 1).data.max() == 1
