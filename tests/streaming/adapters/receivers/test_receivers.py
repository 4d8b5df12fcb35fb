"""Each receiver, against a sender written here from the protocol's description."""

import contextlib
import io
import json
import socket
import struct
import threading
import tracemalloc

import nibabel as nib
import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from boldstream.algorithms.errors import InputError
from boldstream.streaming import Notice, RunEnd, Structural, Volume
from boldstream.streaming.adapters.feed import Feed
from boldstream.streaming.adapters.options import Options
from boldstream.streaming.adapters.receivers import afni, pyneal, vsend
from boldstream.streaming.adapters.receivers.afni_commands import parse
from boldstream.streaming.adapters.receivers.base import Hosts
from tests.end_to_end.harness import wait_for
from tests.exports import AFFINE, joined, voxels
from tests.scans import only

DATA = voxels(shape=(8, 6, 5)).astype("<i2")
COMMANDS = "TR 1.5\nXYMATRIX 8 6 5\nXYFOV 24 12 20\nXYZAXES R-L A-P I-S\nXYZFIRST 20R 30 -10S\n"


@contextlib.contextmanager
def listening(kind, allow=(), **options):
    sent, stop = [], threading.Event()
    receiver = kind("127.0.0.1", 0, Hosts(allow), Feed("test", sent.append), Options(**options))
    thread = threading.Thread(target=receiver.run, args=[stop])
    thread.start()
    try:
        yield receiver.port, sent
    finally:
        stop.set()
        thread.join()
        receiver.close()


def assert_runs(sent, runs=1):
    wait_for(lambda: len(only(sent, Volume)) == 3 * runs)
    names = {volume.run for volume in only(sent, Volume)}
    assert len(names) == runs
    for name in names:
        volumes = sorted((v for v in only(sent, Volume) if v.run == name), key=lambda v: v.index)
        assert [(volume.index, volume.tr) for volume in volumes] == [(t, 1.5) for t in range(3)]
        np.testing.assert_array_equal(joined(volumes), DATA)
        np.testing.assert_allclose(volumes[0].affine, AFFINE)


def connect(port):
    def attempt():
        with contextlib.suppress(ConnectionRefusedError):
            return socket.create_connection(("127.0.0.1", port))

    return wait_for(attempt)


def vsend_image(t, mosaic=False, preamble=False, corrected=False, tr=1400, scan=b"EPI"):
    head, data = bytearray(616), DATA[..., t] + corrected
    for place, text in {0: b"ERTI", 12: b"1.2.3", 76: scan, 140: b"3Dt", 412: b"int16_t"}.items():
        head[place : place + len(text)] = text
    head[428], head[429], head[556] = 1, mosaic, corrected
    struct.pack_into("<3i16f4i", head, 464, 8, 6, 5, *AFFINE.ravel(), tr, 100, t + 1, 3)
    if mosaic:
        tiles = [*data.T, *np.zeros((4, 6, 8), "<i2")]
        data = np.block([tiles[:3], tiles[3:6], tiles[6:]]).T
    sizes = struct.pack("<2i", 616, data.nbytes) if preamble else b""
    return sizes + bytes(head) + data.astype("<i2").tobytes("F")


def afni_run(style="2D+zt"):
    if style == "3D+t":
        text, images = "BYTEORDER MSB_FIRST\n", [v.astype(">i2") for v in DATA.T]
    else:
        text, images = "", [volume[z] for volume in DATA.T for z in (0, 2, 4, 1, 3)]
    text += f"ACQUISITION_TYPE {style}\nNAME Qwertson\nTPATTERN alt+z\n{COMMANDS}\0"
    end = afni.END_OF_RUN.ljust(images[0].nbytes, b"\0")
    return text.encode() + b"".join(image.tobytes() for image in images) + end


@pytest.mark.parametrize("form", [{}, {"mosaic": True, "preamble": True}])
def test_vsend(form):
    with listening(vsend.VsendReceiver) as (port, sent), connect(port):  # one that stays mute
        with connect(port) as link:
            link.sendall(vsend_image(0)[:700])
        for n in range(6):
            for corrected in (False, True):
                with connect(port) as link:
                    link.sendall(vsend_image(n % 3, corrected=corrected, **form))
                wait_for(lambda n=n: len(only(sent, Volume)) > n)
        assert_runs(sent, 2)
        assert ["cut short" in notice.message for notice in only(sent, Notice)] == [True]


def test_vsend_without_a_tr_asks_for_one_and_takes_it():
    with listening(vsend.VsendReceiver) as (port, sent), connect(port) as link:
        link.sendall(vsend_image(0, tr=0))
        assert "--tr" in wait_for(lambda: sent)[0].message
    assert not only(sent, Volume)
    with listening(vsend.VsendReceiver, tr=1.5) as (port, sent), connect(port) as link:
        link.sendall(b"".join(vsend_image(t, tr=0) for t in range(3)))
        assert_runs(sent)


@pytest.mark.parametrize(("scan", "kind"), [(b"EPI", None), (b"ep2d_diff", "diffusion")])
def test_vsend_passes_on_the_kind_of_series(scan, kind):
    with listening(vsend.VsendReceiver) as (port, sent), connect(port) as link:
        link.sendall(b"".join(vsend_image(t, scan=scan) for t in range(3)))
        assert_runs(sent)
    assert {volume.kind for volume in only(sent, Volume)} == {kind}


def test_afni(tmp_path):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        channel = spare.getsockname()[1]
    with listening(afni.AfniReceiver) as (port, sent):
        with connect(port) as control:
            control.sendall(f"tcp:localhost:{channel}\ntouch {tmp_path}/ran\0".encode())
        with connect(channel) as link:
            link.sendall(afni_run() + afni_run("3D+t"))
        assert_runs(sent, 2)
        wait_for(lambda: len(only(sent, RunEnd)) == 2)
    assert sent[0].slice_times == pytest.approx([0, 0.9, 0.3, 1.2, 0.6])
    assert "Qwertson" not in sent[0].run and not (tmp_path / "ran").exists()


def test_afni_geometry():
    oblique = "OBLIQUE_XFORM 3 0 0 -20 0 2 0 -30 0 0 4 -10 0 0 0 1"
    np.testing.assert_allclose(parse(f"XYMATRIX 8 6\nZNUM 5\n{oblique}").affine, AFFINE)
    sagittal = parse("XYMATRIX 4 4 3\nXYFOV 8 0\nZDELTA 5\nXYZAXES S-I A-P L-R").affine
    np.testing.assert_allclose(sagittal[:3], [[0, 0, 5, -5], [0, -2, 0, 3], [-2, 0, 0, 3]])
    with pytest.raises(InputError, match="XYZAXES is missing"):
        parse("XYMATRIX 4 4 3\nXYFOV 8 8 9")


@contextlib.contextmanager
def pyneal_sender(port):
    with zmq.Context() as context, context.socket(zmq.PAIR) as link:
        link.linger, link.rcvtimeo = 0, 30_000
        link.connect(f"tcp://127.0.0.1:{port}")
        yield link


def test_pyneal():
    with listening(pyneal.PynealReceiver) as (port, sent), pyneal_sender(port) as link:
        for tr in ("1.5", "1500.0"):
            link.send_string("hello from pyneal_scanner ")
            assert link.recv_string() == "hello from pyneal_scanner "
            for t, shape in ((0, [9, 9, 9]), *((t, DATA.shape[:3]) for t in range(3))):
                header = {"volIdx": t, "dtype": "int16", "shape": shape, "TR": tr}
                link.send_json(header | {"affine": json.dumps(AFFINE.tolist())}, zmq.SNDMORE)
                link.send(np.ascontiguousarray(DATA[..., t]))
                assert "STOP" not in link.recv_string()
        assert_runs(sent, 2)
        assert "do not fit its shape" in only(sent, Notice)[0].message


def greet(link):
    link.send_string("hello from pyneal_scanner ")
    assert link.recv_string() == "hello from pyneal_scanner "


def pyneal_volume(link, t, *surplus):
    header = {"volIdx": t, "dtype": "int16", "shape": DATA.shape[:3], "TR": "1.5"}
    link.send_json(header | {"affine": json.dumps(AFFINE.tolist())}, zmq.SNDMORE)
    link.send_multipart([np.ascontiguousarray(DATA[..., t]), *surplus], copy=False)
    assert link.recv_string() == "received"


def test_pyneal_serves_new_senders_while_earlier_ones_stay_or_go_on():
    with listening(pyneal.PynealReceiver) as (port, sent), contextlib.ExitStack() as stack:
        links = [stack.enter_context(pyneal_sender(port)) for _ in range(10)]
        for link in links:
            greet(link)
            pyneal_volume(link, 0)
        for t in (1, 2):
            for link in links:
                pyneal_volume(link, t)
        assert_runs(sent, 10)


def test_pyneal_keeps_the_run_of_a_sender_that_reconnects():
    with listening(pyneal.PynealReceiver) as (port, sent):
        for t in range(3):
            with pyneal_sender(port) as link:
                if t == 0:
                    greet(link)
                pyneal_volume(link, t)
        assert_runs(sent)


def test_pyneal_keeps_no_surplus_frames():
    surplus = [bytes(2**23)] * 12
    with listening(pyneal.PynealReceiver) as (port, _), pyneal_sender(port) as link:
        tracemalloc.start()
        try:
            pyneal_volume(link, 0, *surplus)
            assert tracemalloc.get_traced_memory()[1] < 2**23
        finally:
            tracemalloc.stop()


@pytest.mark.parametrize("axes", ["LPS", "PIR", "LIA"], ids=["axial", "sagittal", "coronal"])
@pytest.mark.parametrize(
    ("shape", "sizes"),
    [((64, 64, 36), (3, 3, 3)), ((64, 64, 64), (3, 3, 3.3)), ((96, 80, 30), (2, 2, 2))],
)
def test_pyneal_slice_axis_survives_turning_to_ras(axes, shape, sizes):
    affine = np.diag([0.0, 0, 0, 1])
    for axis, (world, sign) in enumerate(nib.orientations.axcodes2ornt(axes)):
        affine[int(world), axis] = sign * sizes[axis]
    numbers = np.broadcast_to(np.arange(shape[2], dtype="i2"), shape)
    turned = nib.as_closest_canonical(nib.Nifti1Image(numbers, affine))
    axis = pyneal.slice_axis(turned.shape, turned.affine)
    assert np.ptp(turned.get_fdata().take(0, axis)) == 0


def test_a_host_that_is_not_allowed_is_refused():
    with listening(vsend.VsendReceiver, ["127.0.0.2"]) as (port, sent), connect(port) as link:
        assert link.recv(1) == b""
        assert "Refused 127.0.0.1" in sent[0].message
    with (
        listening(pyneal.PynealReceiver, ["127.0.0.2"]) as (port, sent),
        pyneal_sender(port) as link,
    ):
        link.send_string("hello")
        assert "Refused 127.0.0.1" in wait_for(lambda: sent)[0].message
        assert not link.poll(100)


def dimon(volumes, file="s7/i.001.dcm", more="", fov="24 12 20", end=True):
    """One series, or one stretch of it, with the commands that Dimon sends."""
    text = (
        f"ACQUISITION_TYPE 3D+timing\nZORDER seq\nTR 1.500000\nXYFOV {fov}\n"
        f"XYMATRIX {' '.join(map(str, volumes[0].shape))}\nDATUM short\nXYZAXES R-L A-P I-S\n"
        f"XYZFIRST 20R 30A 10I\n{more}\nNOTE created remotely\f starting with file : '{file}'\f\0"
    )
    mark = afni.END_OF_RUN.ljust(volumes[0].nbytes, b"\0") if end else b""
    return text.encode() + b"".join(volume.tobytes("F") for volume in volumes) + mark


def through_afni(stream, done, **options):
    with socket.create_server(("127.0.0.1", 0)) as spare:
        channel = spare.getsockname()[1]
    with listening(afni.AfniReceiver, **options) as (port, sent):
        with connect(port) as control:
            control.sendall(f"tcp:localhost:{channel}\0".encode())
        with connect(channel) as link:
            link.sendall(stream)
            wait_for(lambda: done(sent))
    return sent


def ended(runs):
    return lambda sent: len(only(sent, RunEnd)) == runs


def pieces_of(stream):
    return only(list(afni.read_runs(io.BytesIO(stream).read)), afni.Piece)


def voxels_of(piece):
    return np.stack([each.pixels for each in piece.slices], axis=2)


VOLUMES = [DATA[..., t] for t in range(3)]


def test_a_series_that_dimon_resumes_names_the_run_before_and_loses_nothing():
    stream = b"".join(dimon([VOLUMES[t]], f"s7/i.00{t + 1}.dcm") for t in range(3))
    sent = through_afni(stream, ended(3))
    assert [type(message) for message in sent] == [Volume, RunEnd] * 3
    volumes = only(sent, Volume)
    assert [(v.index, v.follows) for v in volumes] == [
        (0, None),
        (0, volumes[0].run),
        (0, volumes[1].run),
    ]
    np.testing.assert_array_equal(joined(volumes), DATA)


def test_a_pause_between_echoes_keeps_them_in_step():
    images = [VOLUMES[t] + echo for t in range(3) for echo in (0, 1)]
    stream = dimon(images[:3], more="NUM_CHAN 2") + dimon(images[3:], "s7/i.004.dcm", "NUM_CHAN 2")
    pieces = pieces_of(stream)
    assert [piece.echo for piece in pieces] == [1, 2] * 3
    np.testing.assert_array_equal([voxels_of(piece) for piece in pieces], images)


NT = "DRIVE_AFNI OPEN_WINDOW axialgraph pinnum="


@pytest.mark.parametrize(
    ("first", "second", "follows"),
    [
        ({"file": "001_000007_000001.dcm"}, {"file": "001_000007_000004.dcm"}, True),
        ({"file": "001_000007_000001.dcm"}, {"file": "001_000008_000001.dcm"}, False),
        ({"file": "s7/i100.MRDC.1"}, {"file": "s7/i115.MRDC.16"}, True),
        ({"file": "s7/i100.MRDC.1"}, {"file": "s8/i115.MRDC.16"}, False),
        ({"file": "003/I.990"}, {"file": "023/I.001"}, True),
        ({"file": "v001_e1.dcm"}, {"file": "v004_e1.dcm"}, True),
        (
            {"file": "MR.1.3.12.2.1107.5.2.43.20240101120000.7"},
            {"file": "MR." + "12." * 15 + "1"},
            True,
        ),
        ({"file": "x.dcm"}, {"file": "x.dcm"}, False),
        ({"more": "PREFIX a"}, {"more": "PREFIX a"}, True),
        ({"more": "PREFIX a"}, {"more": "PREFIX b"}, False),
        ({"more": NT + "9"}, {"more": NT + "9"}, True),
        ({"more": NT + "3"}, {"more": NT + "3"}, False),
        ({}, {"more": "TR 2"}, False),
        ({}, {"more": "XYZFIRST 20R 30A 12I"}, False),
    ],
)
def test_what_tells_a_new_series_from_a_resumed_one(first, second, follows):
    pieces = pieces_of(
        dimon(VOLUMES, **first) + dimon(VOLUMES, **{"file": "s7/i.004.dcm"} | second)
    )
    assert len(pieces) == 6
    assert pieces[3].series.follows == (pieces[0].series.run if follows else None)


@pytest.mark.parametrize(
    ("air", "brain", "kind"),
    [
        (20, 50_000, "<u2"),
        (20, 33_000, ">u2"),
        (-30, 900, "<i2"),
        (-4096, 4095, "<i2"),
        (-32_000, 30_000, "<i2"),
    ],
)
def test_short_is_unsigned_only_where_bright_voxels_have_wrapped(air, brain, kind):
    head = np.full((8, 6, 5), air, kind)
    head[2:6, 2:4] = brain
    (piece,) = pieces_of(dimon([head], more="BYTEORDER MSB_FIRST" * (kind[0] == ">")))
    np.testing.assert_array_equal(voxels_of(piece), head)


@pytest.mark.parametrize(
    ("shape", "more", "end"),
    [
        ((256, 256, 176), "TR 2.3", True),
        ((176, 176, 160), "TR 0.008", True),
        ((176, 176, 160), "TR 0.5", False),
    ],
)
def test_a_t1_from_dimon_is_a_structural_image(shape, more, end):
    t1 = np.random.default_rng(0).integers(0, 900, shape, "<i2")
    stream = dimon([t1], more=more, fov=" ".join(map(str, shape)), end=end)
    (image,) = through_afni(stream, len)
    assert isinstance(image, Structural)
    np.testing.assert_array_equal(image.data, t1)


def test_an_epi_as_fine_as_a_t1_stays_a_run():
    volumes = [np.full((176, 176, 160), t, "<i2") for t in range(3)]
    sent = through_afni(dimon(volumes, fov="176 176 160"), ended(1))
    assert [(v.index, v.data.max()) for v in sent[:-1]] == [(0, 0), (1, 1), (2, 2)]


def test_a_name_gives_the_kind_of_only_the_series_that_it_was_meant_for():
    named = "PREFIX dti_64dir"
    pieces = pieces_of(dimon(VOLUMES, more=named) + dimon(VOLUMES, more=named + "\nTR 2"))
    assert [piece.series.kind for piece in pieces] == ["diffusion"] * 3 + [None] * 3


def test_afni_offsets():
    grid = "XYMATRIX 8 6 5\nXYFOV 24 12 20\nXYZAXES R-L A-P I-S\n"
    for before in ("", "XYZFIRST 1 2 3\n"):
        moved = parse(f"{grid}{before}XYZOFF 10 20 30").affine - parse(grid).affine
        np.testing.assert_allclose(moved[:3, 3], [10, 20, -30])
    np.testing.assert_allclose(parse("XYZOFF 10 20 30\n" + COMMANDS).affine, AFFINE)


@pytest.mark.parametrize(
    ("commands", "order"),
    [
        ("ZORDER seq\nLOCK_ZORDER\nZORDER alt", [0, 1, 2, 3, 4]),
        ("ZORDER seq\nZORDER alt", [0, 2, 4, 1, 3]),
        ("ZORDER explicit 3 0 4 1 2", [3, 0, 4, 1, 2]),
        ("ZORDER explicit 4 1 5 2 3", [3, 0, 4, 1, 2]),
    ],
)
def test_afni_slice_orders(commands, order):
    images = b"".join(VOLUMES[0][:, :, z].tobytes("F") for z in order)
    (piece,) = pieces_of(f"{COMMANDS}{commands}\0".encode() + images)
    np.testing.assert_array_equal(voxels_of(piece), VOLUMES[0])
    with pytest.raises(InputError, match="each of the 5 slices"):
        parse(COMMANDS + "ZORDER explicit 0 1 1 3 4")


@st.composite
def damaged(draw, whole, region):
    content = bytearray(whole)
    pieces = st.binary(max_size=6) | st.sampled_from([b"nan", b"-1", b"99999999", b"\xff" * 4])
    for place, new in draw(st.lists(st.tuples(st.integers(0, region), pieces), max_size=4)):
        content[place : place + len(new)] = new
    return io.BytesIO(content[: draw(st.none() | st.integers(0, len(content)))])


@settings(max_examples=400)
@given(damaged(vsend_image(0, mosaic=True), 616))
def test_vsend_survives_any_bytes(stream):
    with contextlib.suppress(InputError):
        found = vsend.read_image(stream.read)
        assert found is None or len(found[0].slices) == found[0].count


@settings(max_examples=400)
@given(damaged(afni_run() * 2, 150))
def test_afni_survives_any_bytes(stream):
    with contextlib.suppress(InputError):
        assert len(list(afni.read_runs(stream.read))) <= len(stream.getvalue())


@pytest.mark.parametrize("count", [1, 3])
def test_a_coarse_whole_head_from_dimon_is_a_t1_only_if_it_comes_alone(count):
    volumes = [np.full((96, 96, 80), t, "<i2") for t in range(count)]
    stream = dimon(volumes, fov="192 192 160")
    sent = through_afni(stream, len if count == 1 else ended(1))
    assert [type(m) for m in sent] == ([Structural] if count == 1 else [Volume] * 3 + [RunEnd])


def test_a_receiver_listens_on_an_interface_by_its_name():
    loopback = next(name for _, name in socket.if_nameindex() if name in ("lo", "lo0"))
    receiver = pyneal.PynealReceiver(loopback, 0, Hosts(), Feed("test", print), Options())
    with contextlib.closing(receiver):
        socket.create_connection(("127.0.0.1", receiver.port)).close()
