import contextlib
import json

import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from hypothesis.extra import numpy as arrays

from boldstream.streaming import (
    Alert,
    Event,
    Map,
    MessageError,
    Quality,
    Region,
    RunEnd,
    RunStart,
    RunState,
    RunUpdate,
    Volume,
    decode,
    decode_result,
    encode,
)
from boldstream.streaming.messages import limits

HEADER = {
    "v": 1,
    "run": "r",
    "index": 3,
    "shape": [2, 3, 4],
    "dtype": "<i2",
    "affine": np.eye(4).tolist(),
    "tr": 2,
}
VOXELS = np.arange(24, dtype="<i2").tobytes()
JSON = st.recursive(
    st.none() | st.booleans() | st.integers() | st.floats() | st.text(),
    lambda inner: st.lists(inner, max_size=4) | st.dictionaries(st.text(), inner, max_size=3),
    max_leaves=8,
)


def volume(**changes):
    return [b"volume", json.dumps(HEADER | changes).encode(), VOXELS]


def start(**fields):
    return [b"run.start", json.dumps({"v": 1, "run": "r"} | fields).encode()]


def test_a_hand_written_volume_is_a_view_with_x_fastest():
    message = decode(volume(from_the_future=[1]))
    assert message.shape == (2, 3, 4)
    assert [message.data[at] for at in [(1, 0, 0), (0, 1, 0), (0, 0, 1)]] == [1, 2, 6]
    assert np.shares_memory(message.data, np.frombuffer(VOXELS, np.uint8))


@given(
    arrays.arrays(
        arrays.integer_dtypes() | arrays.unsigned_integer_dtypes() | arrays.floating_dtypes(),
        arrays.array_shapes(min_dims=3, max_dims=3, max_side=4),
    ),
    st.floats(1e-3, 1e3),
    st.floats(-1e3, 1e3),
)
def test_volumes_round_trip(data, slope, intercept):
    sent = Volume(
        "é/<b>", np.int64(1), data[::-1], np.eye(4), 2.0, slope=slope, intercept=intercept
    )
    got = decode(encode(sent))
    assert (got.run, got.index, got.data.dtype) == (sent.run, 1, data.dtype)
    np.testing.assert_array_equal(got.data, sent.data)
    np.testing.assert_array_equal(got.as_float32(), sent.as_float32())
    assert got.as_float32().flags.f_contiguous


@pytest.mark.parametrize(
    "message",
    [
        RunStart("r"),
        RunStart("r", []),
        RunStart("被験者\u30001", [Event(-1, 0, "a", 2)], 10_000, 0.8, {"c": "a - b"}, "motor"),
        RunUpdate("r", [Event(5, 1)], 200),
        RunEnd("r"),
    ],
)
def test_control_messages_round_trip(message):
    assert decode(encode(message)) == message


def test_absent_events_differ_from_no_events():
    assert decode(start()).events is None
    assert decode(start(events=[])).events == []


@pytest.mark.parametrize(
    ("frames", "reason"),
    [
        ([b"volume"], "header frame"),
        (volume()[:2], "expected 3 frames, got 2"),
        ([*volume(), b""], "expected 3 frames, got 4"),
        ([b"map", *volume()[1:]], "unknown topic"),
        ([b"volume", b"\xff", VOXELS], "JSON"),
        ([b"run.end", b'{"v": 1, "run": "\xff"}'], "UTF-8"),
        ([b"run.end", b'{"x":' + b"[" * 100_000], "JSON"),
        ([b"run.end", b" " * (limits.MAX_HEADER_BYTES + 1)], "limit"),
        (volume(v=2, shape="other"), "version 2"),
        (volume(v=None), 'needs "v"'),
        (volume(run=""), "1 to 200"),
        (volume(run="a\nb"), "cannot be printed"),
        (volume(index=-1), "index is -1"),
        (volume(dtype="O"), "dtype 'O'"),
        (volume(dtype="<c8"), "dtype"),
        (volume(dtype="u1,u1"), "dtype"),
        (volume(dtype="<f4"), "48 bytes.*needs 96"),
        (volume(shape=[1000, 1000, 1000]), "limit"),
        (volume(shape=[-2, -3, 4]), "shape"),
        (volume(shape=[6, 4]), "shape"),
        (volume(tr=2000), "milliseconds, give 2"),
        (volume(tr=float("nan")), "NaN"),
        (volume(affine=np.diag([1, 1, 0, 1]).tolist()), "singular"),
        (volume(affine=np.diag([0.003, 0.003, 0.003, 1]).tolist()), "millimetre"),
        (volume(affine=[*HEADER["affine"][:3], [9, 9, 9, 1]]), "transposed"),
        (volume(slice_times=[0, 1]), "2 slice times for 4 slices"),
        (volume(slice_times=[0, 500, 1000, 1500]), "milliseconds"),
        (volume(slice_axis=3, slice_times=[0]), "slice_axis"),
        (volume(slope=0), "slope"),
        (start(events=[{"onset": 0}]), "duration"),
        (start(events=[{"onset": 0, "duration": -1}]), r"events\[0\].*negative"),
        (start(events=[{"onset": 1.7e9, "duration": 1}]), "clock time"),
        (start(volumes=10**9), "volumes"),
        (encode(RunStart("r", [Event(0, 1, str(n)) for n in range(300)])), "conditions"),
    ],
)
def test_refusals_give_their_reason_in_one_line(frames, reason):
    with pytest.raises(MessageError, match=reason) as refusal:
        decode(frames)
    assert "\n" not in str(refusal.value)


def test_a_refusal_names_the_run_and_index_that_could_be_read():
    for frames, expected in [(volume(tr="x"), ("r", 3)), (volume(run="\0"), (None, 3))]:
        with pytest.raises(MessageError) as refusal:
            decode(frames)
        assert (refusal.value.run, refusal.value.index) == expected


def test_objects_are_never_sent():
    with pytest.raises(MessageError, match="dtype"):
        encode(Volume("r", 0, np.empty((1, 1, 1), object), np.eye(4), 2))


@settings(max_examples=200)
@given(
    st.lists(st.binary() | st.sampled_from([*volume(), *start()]), max_size=4)
    | st.dictionaries(st.sampled_from([*HEADER, *Volume.__struct_fields__]), JSON, max_size=2).map(
        lambda changes: volume(**changes)
    )
    | st.dictionaries(st.sampled_from(RunStart.__struct_fields__), JSON, max_size=2).map(
        lambda fields: start(**fields)
    )
)
def test_any_frames_give_a_message_or_a_refusal(frames):
    with contextlib.suppress(MessageError):
        decode(frames)


def test_a_map_follows_the_contract_and_is_not_copied():
    z = np.arange(24, dtype=np.float32).reshape((2, 3, 4), order="F")
    brain = z.ravel("F")[2:]
    tiers = Map.pack_tiers(provisional=brain > 15, confirmed=brain > 20)
    region = Region("confirmed", 3, 81.0, 23.0, (1.0, 2.0, 3.0), (1.0, 2.0, 2.5))
    frames = encode(
        Map(
            "r",
            5,
            "task",
            z.shape,
            np.eye(4),
            np.packbits(z.ravel("F") > 1),
            brain,
            tiers,
            regions=[region],
        )
    )
    header = json.loads(frames[1])
    assert frames[0] == b"map"
    assert [header[key] for key in ("v", "index", "confirmed", "provisional")] == [1, 5, 3, 8]
    assert list(frames[2]) == [0b00111111, 255, 255]
    assert np.shares_memory(np.frombuffer(frames[3], "<f4"), z)
    assert list(frames[4]) == [0] * 14 + [1] * 5 + [3] * 3

    got = decode_result(frames)
    assert got.regions == [region]
    np.testing.assert_array_equal(got.z, z * (z > 1))
    np.testing.assert_array_equal(got.confirmed_mask, z > 20)
    np.testing.assert_array_equal(got.provisional_mask, z > 15)


@pytest.mark.parametrize(
    "message",
    [
        Quality("r", 1, (0.1,) * 6, 0.2, 1.1, 800.0, True, None, 12.5),
        Alert("r", 1, "r-1", "motion", "warn", "moved 1 mm", {"mm": 1.0}),
        RunState(None, None, "refused", "why"),
    ],
)
def test_results_round_trip(message):
    frames = encode(message)
    assert {"v", "run", "index"} <= json.loads(frames[1]).keys()
    assert decode_result(frames) == message


def test_numbers_that_are_not_finite_travel_as_null():
    frames = encode(Quality("r", 0, np.full(6, np.nan), np.float32("inf"), float("nan")))
    assert decode_result(frames) == Quality("r", 0)
