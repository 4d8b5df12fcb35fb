"""Each receiver, against a sender written here from the protocol's description."""

import contextlib
import io
import json
import socket
import struct
import threading

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st

from boldstream.algorithms.errors import InputError
from boldstream.streaming import Notice, RunEnd, Volume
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
def listening(kind, allow=()):
    sent, stop = [], threading.Event()
    receiver = kind("127.0.0.1", 0, Hosts(allow), Feed("test", sent.append), Options())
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


def vsend_image(t, mosaic=False, preamble=False, corrected=False):
    head, data = bytearray(616), DATA[..., t] + corrected
    for place, text in {0: b"ERTI", 12: b"1.2.3", 76: b"EPI", 140: b"3Dt", 412: b"int16_t"}.items():
        head[place : place + len(text)] = text
    head[428], head[429], head[556] = 1, mosaic, corrected
    struct.pack_into("<3i16f4i", head, 464, 8, 6, 5, *AFFINE.ravel(), 1400, 100, t + 1, 3)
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


def test_a_host_that_is_not_allowed_is_refused():
    with listening(vsend.VsendReceiver, ["127.0.0.2"]) as (port, sent), connect(port) as link:
        assert link.recv(1) == b""
        assert "Refused 127.0.0.1" in sent[0].message
    with listening(pyneal.PynealReceiver, ["127.0.0.2"]) as (port, _), pyneal_sender(port) as link:
        link.send_string("hello")
        assert not link.poll(500)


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
