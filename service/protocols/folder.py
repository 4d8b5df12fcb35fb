"""The protocols folder as the browser may use it: nothing outside it, and nothing lost."""

import errno
import hashlib
import os
import re
import shutil
import time
import unicodedata
from collections.abc import Iterator, Sequence
from contextlib import contextmanager
from itertools import count
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.file_names import readable
from boldstream.service.protocols.form import Upload, folded
from boldstream.service.protocols.watcher import protocol_files
from boldstream.streaming.files.atomic import replacing
from boldstream.streaming.messages import checks

EARLIER, TIMING = "earlier-versions", "timing-files"
MAX_PROTOCOLS = 500
MAX_PROTOCOL_BYTES = 256 * 2**10
_MAX_NAME_BYTES = 150  # leaves room for a date within any file system's 255
_NOT_ON_WINDOWS = re.compile(r'[/\\:*?"<>|]|^[. ]|[. ]$|^(con|prn|aux|nul|com\d|lpt\d)(\.|$)', re.I)
_DATED = re.compile(r"(?P<name>.+) (?P<date>\d{4}-\d\d-\d\d \d{6}( \d+)?)")


class SaveConflict(InputError):
    """Saving would replace something that the user has not seen."""


def check_file_name(name: str, what: str) -> str:
    """The name as it is stored. Raises InputError unless it is one plain file name."""
    name = unicodedata.normalize("NFC", name.strip())
    checks.check_name(name, what)
    if len(name.encode()) > _MAX_NAME_BYTES:
        raise InputError(f"{what} is too long for a file's name; shorten it")
    if _NOT_ON_WINDOWS.search(name):
        raise InputError(
            f'{what} cannot be {name!r}, since it names a file: leave out / \\ : * ? " < > |, '
            "a dot at either end, and words such as CON and AUX that Windows reserves"
        )
    return name


def version(path: Path) -> str:
    """A mark that changes with a protocol's content."""
    with path.open("rb") as file:
        content = file.read(MAX_PROTOCOL_BYTES + 1)
    if len(content) > MAX_PROTOCOL_BYTES:
        raise InputError(f"{path.name} is too large to open here; use a text editor")
    return hashlib.sha256(content).hexdigest()[:16]


class ProtocolFolder:
    """The folder is made by the first save."""

    def __init__(self, root: Path) -> None:
        self.root = root

    def files(self) -> dict[str, Path]:
        found = protocol_files(self.root) if self.root.exists() else []
        return {readable(path.stem): path for path in found}

    def find(self, name: str) -> Path | None:
        """A protocol's file. The name is looked up, and never made into a path."""
        path = self.files().get(name)
        if path and not self._inside(path).is_file():
            raise InputError(f"{path.name} is not an ordinary file")
        return path

    def why_read_only(self, path: Path | None = None) -> str | None:
        for place in (self.root, path):
            if place and place.exists() and not os.access(place, os.W_OK):
                return _read_only(place)
        return None

    def new_path(self, name: str, others: Sequence[str], old: Path | None = None) -> Path:
        """The file for a new protocol. ``others`` are the names of those that lie elsewhere."""
        name, files = check_file_name(name, "the protocol's name"), self.files()
        taken = [other for other in (*files, *others) if folded(other) == folded(name)]
        if old and taken and set(taken) == {old.stem}:
            raise SaveConflict("to change only the letter case, rename it to another name first")
        if taken:
            raise SaveConflict(f"there is already a protocol named {taken[0]!r}; use another name")
        if len(files) >= MAX_PROTOCOLS:
            raise InputError(f"the folder has {MAX_PROTOCOLS} protocols; remove some first")
        return self.root / f"{name}.toml"

    def upload_paths(self, protocol: str, uploads: Sequence[Upload]) -> list[str]:
        """Where uploads will go. Each set gets a new folder, so that none replaces another.

        They keep their names, since some formats take the condition from there.
        """
        names = [check_file_name(upload.name, "a timing file's name") for upload in uploads]
        if len(set(map(folded, names))) < len(names):
            raise InputError("two timing files have the same name; rename one")
        folders = (f"{TIMING}/{protocol}{f' {n}' * (n > 1)}" for n in count(1))
        folder = next(each for each in folders if not os.path.lexists(self.root / each))
        return [f"{folder}/{name}" for name in names]

    def write(self, path: Path, text: str, uploads: dict[str, bytes], was: str | None) -> None:
        """Write a protocol whose version on disk ``was`` this, or which is new."""
        if reason := self.why_read_only(path):
            raise InputError(reason)
        with _explained(self.root):
            target = self._inside(path)
            for name, content in uploads.items():
                _write_new(self._inside(self.root / name), content)
            with replacing(target) as draft:
                _write_new(draft, text.encode())
                if was is not None:
                    self._keep(path)
                    shutil.copymode(target, draft)
                # This is asked again at the last moment, since the checks took a while.
                if (version(path) if os.path.lexists(path) else None) != was:
                    raise changed_on_disk(path.stem)

    def remove(self, path: Path, was: str | None, successor: str | None = None) -> None:
        """Move a protocol to the earlier versions. Those pass to any ``successor`` of this name."""
        if reason := self.why_read_only(path):
            raise InputError(reason)
        if version(path) != was:
            raise changed_on_disk(path.stem)
        with _explained(self.root):
            self._keep(path)
            path.unlink()
            for when, old in self.earlier().get(path.stem, {}).items() if successor else ():
                if not os.path.lexists(new := old.with_name(f"{successor} {when}.toml")):
                    old.rename(new)

    def earlier(self) -> dict[str, dict[str, Path]]:
        """By protocol, its earlier versions by their dates, newest first."""
        found: dict[str, dict[str, Path]] = {}
        folder = self.root / EARLIER
        files = () if folder.is_symlink() else folder.glob("*.toml")
        for path in sorted(files, key=lambda each: each.stem, reverse=True):
            if (match := _DATED.fullmatch(readable(path.stem))) and not path.is_symlink():
                found.setdefault(match["name"], {})[match["date"]] = path
        return found

    def _keep(self, path: Path) -> None:
        folder, date = self._inside(self.root / EARLIER), time.strftime("%Y-%m-%d %H%M%S")
        copies = (folder / f"{path.stem} {date}{f' {n}' * (n > 1)}.toml" for n in count(1))
        _write_new(next(copy for copy in copies if not os.path.lexists(copy)), path.read_bytes())

    def _inside(self, path: Path) -> Path:
        target = Path(os.path.realpath(path))
        if not target.is_relative_to(os.path.realpath(self.root)):
            raise InputError(
                f"{path.relative_to(self.root)} leads out of the protocols folder by a link, so "
                "it cannot be used from the browser"
            )
        return target


def changed_on_disk(name: str) -> SaveConflict:
    return SaveConflict(
        f"protocol {name!r} has changed on disk since you opened it. Open it again, or save "
        "yours under another name"
    )


def _write_new(path: Path, content: bytes) -> None:
    path.parent.mkdir(parents=True, exist_ok=True)
    with path.open("xb") as file:
        file.write(content)
        file.flush()
        os.fsync(file.fileno())


def _read_only(place: Path) -> str:
    return (
        f"nothing can be saved here, because the service may not write to {place}. Ask whoever "
        "installed it to allow that"
    )


@contextmanager
def _explained(root: Path) -> Iterator[None]:
    try:
        yield
    except OSError as error:
        if error.errno in (errno.EROFS, errno.EACCES, errno.EPERM):
            raise InputError(_read_only(root)) from None
        raise InputError(f"the protocol was not saved in {root}: {error.strerror}") from None
