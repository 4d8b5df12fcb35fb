"""Storing an export in an archive, by C-STORE."""

import logging
import re
from collections.abc import Callable
from dataclasses import dataclass
from pathlib import Path

import pydicom
from pydicom import uid
from pydicom.errors import InvalidDicomError
from pynetdicom import AE
from pynetdicom.association import Association
from pynetdicom.status import STORAGE_SERVICE_CLASS_STATUS, code_to_category

from boldstream.algorithms.errors import InputError
from boldstream.service.results.export.dicom.folder import series_folders

OUR_TITLE = "BOLDSTREAM"
_CONNECT_S, _ANSWER_S = 10.0, 60.0
_KINDS = (
    uid.MRImageStorage,
    uid.SecondaryCaptureImageStorage,
    uid.SegmentationStorage,
    uid.ParametricMapStorage,
)
_ADDRESS = re.compile(r"([ -\[\]-~]{1,16})@(?:\[([0-9a-fA-F:.]+)\]|([\w.-]+)):([0-9]{1,5})")

# Its log can quote what it sends.
logging.getLogger("pynetdicom").propagate = False


@dataclass(frozen=True)
class Archive:
    title: str
    host: str
    port: int

    @classmethod
    def parse(cls, address: str) -> "Archive":
        found = _ADDRESS.fullmatch(address)
        if not (found and found[1].strip() and 0 < int(found[4]) < 2**16):
            raise InputError(
                f"--send {address!r}: write TITLE@HOST:PORT, such as PACS@192.0.2.7:104; "
                "the archive's AE title has at most 16 characters"
            )
        return cls(found[1].strip(), found[2] or found[3], int(found[4]))


def send(out: Path, archive: Archive, say: Callable[[str], None]) -> None:
    """Store every series that the archive takes, and then raise InputError if any is not whole."""
    if not (folders := series_folders(out)):
        raise InputError(f"{out}: holds no DICOM export; make one with --dicom and --out")
    again = f"The files stay in {out}; to try again, give export that folder and --send alone"
    try:
        link = _associate(archive)
    except InputError as error:
        raise InputError(f"nothing was sent: {error}. {again}") from None
    faults = []
    try:
        for folder in folders:
            name, paths = folder.relative_to(out), sorted(folder.glob(f"{folder.name}-*.dcm"))
            answers = [_store(link, path) for path in paths]
            stored = sum(done for done, _ in answers)
            remarks = ", ".join(dict.fromkeys(remark for _, remark in answers if remark))
            line = f"{name}: {stored} of {len(paths)} stored" + (f" ({remarks})" * bool(remarks))
            if stored < len(paths):
                faults.append(line)
            else:
                say(f"Sent {line}")
    finally:
        link.release()
    if faults:
        raise InputError(f"{archive.title} did not store it all. {'; '.join(faults)}. {again}")


def _associate(archive: Archive) -> Association:
    node, where = AE(OUR_TITLE), f"{archive.host} port {archive.port}"
    node.connection_timeout = node.acse_timeout = _CONNECT_S
    node.dimse_timeout = node.network_timeout = _ANSWER_S
    for kind in _KINDS:
        node.add_requested_context(kind, [uid.ExplicitVRLittleEndian, uid.ImplicitVRLittleEndian])
    try:
        link = node.associate(archive.host, archive.port, ae_title=archive.title)
    except (OSError, UnicodeError):
        raise InputError(f"the host {archive.host} is not known") from None
    if link.is_established:
        return link
    if link.is_rejected and link.acceptor.primitive:
        raise InputError(
            f"{where} refused us ({link.acceptor.primitive.reason_str}); check that its AE title "
            f"is {archive.title}, and that it knows ours, {OUR_TITLE}"
        )
    if link.rejected_contexts:
        raise InputError(f"{where} takes none of these kinds of object")
    raise InputError(f"no DICOM archive answers at {where}")


def _store(link: Association, path: Path) -> tuple[bool, str]:
    """Whether the file was stored, and what there is to say about it."""
    lost = False, "the archive hung up or stopped answering"
    if not link.is_established:
        return lost
    try:
        file = pydicom.dcmread(path)
        if file.SOPClassUID not in {context.abstract_syntax for context in link.accepted_contexts}:
            return False, f"the archive does not take {file.SOPClassUID.name}"
        code = link.send_c_store(file).get("Status")
    except (InvalidDicomError, AttributeError, ValueError):
        return False, f"{path.name} is damaged"
    except RuntimeError:  # the association ended since the check above
        return lost
    if code is None:
        return lost
    meaning = STORAGE_SERVICE_CLASS_STATUS.get(code, ("", ""))[1]
    remark = f"status {code:04X} {meaning}".strip() if code else ""
    return code_to_category(code) in ("Success", "Warning"), remark
