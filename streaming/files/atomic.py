"""Writing a file so that a reader, or a restart, finds either the old content or the new."""

import os
import secrets
import sys
from collections.abc import Iterator
from contextlib import contextmanager, suppress
from pathlib import Path


@contextmanager
def replacing(path: Path, durable: bool = True) -> Iterator[Path]:
    """Give a hidden draft to write, which then takes the place of ``path``.

    A ``durable`` file also survives a power cut. That waits for the disk.
    """
    # Writers of images and archives go by the name's ending. Several processes may share a folder.
    draft = path.with_name(f".draft-{secrets.token_hex(4)}{''.join(path.suffixes[-2:])[-20:]}")
    try:
        yield draft
        if durable:
            sync(draft)
        draft.replace(path)
    finally:
        with suppress(OSError):
            draft.unlink(missing_ok=True)
    if durable:
        sync_names(path.parent)


def write_whole(path: Path, content: bytes, durable: bool = True) -> None:
    """As `replacing`, for content that is at hand."""
    with replacing(path, durable) as draft:
        draft.write_bytes(content)


def sync(path: Path) -> None:
    """Make a file, or a folder's list of names, survive a power cut."""
    access = os.O_RDONLY
    if sys.platform == "win32":
        # Windows cannot open a folder in this way, and syncs only what is open for writing.
        if path.is_dir():
            return
        access = os.O_RDWR
    descriptor = os.open(path, access)
    try:
        os.fsync(descriptor)
    finally:
        os.close(descriptor)


def sync_names(*folders: Path) -> None:
    """`sync` these folders, on a file system that can."""
    for folder in folders:
        with suppress(OSError):
            sync(folder)
