"""`export --send` against small archives that misbehave."""

import shutil
import socket
import threading
from contextlib import contextmanager

import numpy as np
import pytest
from pydicom import uid
from pynetdicom import AE, evt

from boldstream.algorithms.errors import InputError
from boldstream.service.results.export.dicom import send as module
from boldstream.service.results.export.dicom.send import Archive, send
from tests.handover import export, headers, planted

OLD = (uid.MRImageStorage, uid.SecondaryCaptureImageStorage)
ALL = (*OLD, uid.SegmentationStorage, uid.ParametricMapStorage)


@pytest.fixture(scope="module")
def out(tmp_path_factory):
    export(planted(np.diag([3.0, 3, 3, 1]), (9, 7, 2)), folder := tmp_path_factory.mktemp("out"))
    return folder


@contextmanager
def archive(store=lambda event: 0, kinds=ALL, title="PACS"):
    node = AE(title)
    node.require_called_aet = True
    for kind in kinds:
        node.add_supported_context(kind, uid.ImplicitVRLittleEndian)
    server = node.start_server(("127.0.0.1", 0), False, evt_handlers=[(evt.EVT_C_STORE, store)])
    try:
        yield Archive("PACS", "127.0.0.1", server.server_address[1])
    finally:
        node.shutdown()


def test_addresses():
    assert Archive.parse("MY PACS@pacs-1.example:104") == Archive("MY PACS", "pacs-1.example", 104)
    assert Archive.parse("A@[::1]:4242") == Archive("A", "::1", 4242)
    for wrong in ("", "h:1", "A@h", " @h:1", "A@h:0", "A@h:65536", "A" * 17 + "@h:1", "A\\B@h:1"):
        with pytest.raises(InputError, match="TITLE@HOST:PORT"):
            Archive.parse(wrong)


def test_an_unfinished_export_is_not_sent(out, tmp_path):
    shutil.copytree(out, tmp_path / ".unfinished-x")
    with archive() as where, pytest.raises(InputError, match="holds no DICOM export"):
        send(tmp_path, where, print)


def test_a_warning_counts_as_stored(out):
    got, said = [], []
    with archive(lambda event: got.append(event.dataset.SOPInstanceUID) or 0xB000) as where:
        send(out, where, said.append)
    assert sorted(got) == sorted(file.SOPInstanceUID for file in headers(out))
    assert said[0].startswith("Sent navigation: 2 of 2 stored (status B000") and len(said) == 5


def test_an_older_archive_gets_what_it_knows(out):
    said = []
    with archive(kinds=OLD) as where, pytest.raises(InputError) as error:
        send(out, where, said.append)
    assert said == [f"Sent {name}: 2 of 2 stored" for name in ("navigation", "overlay", "anatomy")]
    assert "zmap: 0 of 1 stored (the archive does not take Parametric Map" in str(error.value)


@pytest.mark.parametrize(
    ("options", "why"),
    [
        ({"title": "OTHER"}, r"refused us \(Called AE title not recognised"),
        ({"kinds": [uid.CTImageStorage]}, "takes none"),
        (
            {"store": lambda event: 0xA700 * (event.dataset.InstanceNumber == 2)},
            r"navigation: 1 of 2 stored \(status A700 Refused: Out of Resources",
        ),
        ({"store": lambda event: event.assoc.abort()}, r"zmap: 0 of 1 stored \(the archive hung"),
    ],
)
def test_failures_are_named_and_the_files_stay(options, why, out, monkeypatch):
    monkeypatch.setattr(module, "_ANSWER_S", 5)  # an abort between two files can go unheard
    with archive(**options) as where, pytest.raises(InputError, match=why):
        send(out, where, print)
    assert len(headers(out)) == 8


def test_silence_does_not_hold_the_command_for_ever(out, monkeypatch):
    over = threading.Event()
    monkeypatch.setattr(module, "_ANSWER_S", 0.3)
    with archive(lambda event: over.wait(60) and 0) as where:
        with pytest.raises(InputError, match="stopped answering"):
            send(out, where, print)
        over.set()
    monkeypatch.setattr(module, "_CONNECT_S", 0.3)
    with socket.socket() as mute:
        mute.bind(("127.0.0.1", 0))
        for step in (lambda: None, mute.listen):
            step()
            with pytest.raises(InputError, match="no DICOM archive answers"):
                send(out, Archive("PACS", *mute.getsockname()), print)
