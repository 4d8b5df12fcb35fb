"""Stimulus computers often run Windows. None is at hand, so its differences are imitated."""

import errno
import fcntl
import os
import subprocess
import sys
from pathlib import Path
from types import SimpleNamespace

import pytest
import zmq

from boldstream.algorithms.errors import InputError
from boldstream.streaming import Client
from boldstream.streaming.files import atomic

ROOT = Path(__file__).parents[2]
# The libraries make their own choices by platform, so only our imports are refused.
IMPORT_ALL = """
import builtins, importlib, pkgutil, sys

POSIX = {"fcntl", "grp", "posix", "pty", "pwd", "readline", "resource", "syslog", "termios", "tty"}
real = builtins.__import__

def guarded(name, globals=None, *others, **options):
    if name in POSIX and (globals or {}).get("__name__", "").startswith("boldstream"):
        raise ModuleNotFoundError(f"Windows has no {name}")
    return real(name, globals, *others, **options)

builtins.__import__ = guarded
import boldstream.streaming as package
for module in pkgutil.walk_packages(package.__path__, "boldstream.streaming."):
    importlib.import_module(module.name)
assert "boldstream.streaming.adapters.watching.watcher" in sys.modules
"""


def test_no_module_imports_one_that_windows_lacks():
    subprocess.run([sys.executable, "-c", IMPORT_ALL], check=True)


@pytest.mark.long
def test_no_function_or_constant_is_used_that_windows_lacks(tmp_path):
    """mypy knows what the standard library has on each platform."""
    (tmp_path / "boldstream").mkdir()
    for part in ("algorithms", "streaming"):
        (tmp_path / "boldstream" / part).symlink_to(ROOT / part)
    (tmp_path / "planted.py").write_text("import os\n\nos.getuid()\n")
    command = [sys.executable, "-m", "mypy", "--config-file", ROOT / "pyproject.toml"]
    command += ["--platform", "win32", "-p", "boldstream.streaming", "-m", "planted"]
    said = subprocess.run(command, cwd=tmp_path, capture_output=True, text=True).stdout
    errors = [line for line in said.splitlines() if ": error: " in line]
    assert len(errors) == 1 and "getuid" in errors[0], said


def test_a_file_is_synced_in_the_only_way_that_windows_allows(tmp_path, monkeypatch):
    synced = []

    def open_no_folder(path, flags):
        if path.is_dir():
            raise PermissionError(errno.EACCES, "Permission denied")
        return os.open(path, flags)

    def fsync_only_writable(descriptor):
        if fcntl.fcntl(descriptor, fcntl.F_GETFL) & os.O_ACCMODE == os.O_RDONLY:
            raise OSError(errno.EBADF, "Bad file descriptor")
        synced.append(os.fstat(descriptor).st_ino)

    windows = vars(os) | {"open": open_no_folder, "fsync": fsync_only_writable}
    monkeypatch.setattr(atomic, "os", SimpleNamespace(**windows))
    monkeypatch.setattr(atomic, "sys", SimpleNamespace(platform="win32"))
    atomic.write_whole(tmp_path / "file", b"new")
    atomic.sync(tmp_path)
    assert (tmp_path / "file").read_bytes() == b"new"
    assert synced == [(tmp_path / "file").stat().st_ino]


def test_a_system_without_ipc_is_told_to_use_tcp(tmp_path, monkeypatch):
    monkeypatch.setattr(zmq, "has", lambda capability: capability != "ipc")
    with pytest.raises(InputError, match="no ipc://; use tcp://"):
        Client(f"ipc://{tmp_path}/results")
