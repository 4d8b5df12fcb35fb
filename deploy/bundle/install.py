"""Install or upgrade boldstream from this bundle, with no network."""

# An older Python must be able to read this file, so that it can say what is needed.
import argparse
import json
import os
import platform
import subprocess
import sys
import venv
from pathlib import Path

BUNDLE = Path(__file__).resolve().parent
PYTHON = f"{sys.version_info.major}.{sys.version_info.minor}"


def check_machine() -> None:
    if not (BUNDLE / "needs.json").exists():
        sys.exit("error: this is not a bundle; run `make bundle`, and unpack the archive")
    needs = json.loads((BUNDLE / "needs.json").read_text())
    rebuild = "run `make bundle` on a machine like this one"
    system = f"{platform.system()} {platform.machine()}"
    if system != needs["system"]:
        sys.exit(f"error: this bundle is for {needs['system']}, not {system}; {rebuild}")
    if needs["python"] != PYTHON:
        sys.exit(
            f"error: this bundle is for Python {needs['python']}, not {PYTHON}; "
            f"install it with python{needs['python']}, or {rebuild}"
        )
    library, version = platform.libc_ver()
    glibc = [int(part) for part in version.split(".")[:2]] if library == "glibc" else [0, 0]
    if glibc < needs["glibc"]:
        major, minor = needs["glibc"]
        sys.exit(f"error: this bundle needs glibc {major}.{minor} or later; {rebuild}")


def prepare(target: Path) -> None:
    """Make an environment, or keep the one that is there, with any analyses installed in it."""
    if (target / "pyvenv.cfg").exists():
        if not (target / "lib" / f"python{PYTHON}").is_dir():
            sys.exit(f"error: {target} has another version of Python; move it away first")
    elif target.exists() and any(target.iterdir()):
        sys.exit(f"error: {target} holds other files; give a new or empty folder")
    else:
        venv.create(target, symlinks=True)
    if not os.access(target, os.W_OK):
        raise PermissionError(13, "Permission denied")


def install(target: Path) -> None:
    wheels = BUNDLE / "wheels"
    damaged = "if the bundle is damaged, copy and unpack it again"
    pip = next(wheels.glob("pip-*.whl"), None)
    if pip is None:
        sys.exit(f"error: {wheels} lacks pip; {damaged}")
    command: list[str | Path] = [target / "bin" / "python", "-I", pip / "pip", "install", "--quiet"]
    command += ["--isolated", "--no-index", "--no-cache-dir", "--find-links", wheels]
    # Two builds of boldstream can have the same version.
    command += ["--force-reinstall", "--require-hashes", "-r", BUNDLE / "requirements.txt"]
    # This machine's settings for pip could name other places to look in.
    if subprocess.run(command, env=dict(os.environ, PIP_CONFIG_FILE=os.devnull)).returncode:
        sys.exit(f"error: pip could not install the wheels, as it says above; {damaged}")


def main() -> None:
    parser = argparse.ArgumentParser(description=__doc__)
    parser.add_argument("folder", type=Path, help="where to install, such as /opt/boldstream")
    target = parser.parse_args().folder.resolve()
    check_machine()
    os.umask(0o022)  # the service runs as another user
    try:
        prepare(target)
    except OSError as error:
        sys.exit(f"error: cannot install in {target}: {error.strerror}; use sudo or another folder")
    print(f"Installing boldstream in {target}", flush=True)
    install(target)
    program = target / "bin" / "boldstream"
    if subprocess.run([program, "compile"]).returncode:
        sys.exit(f"error: installed, but not compiled; mend the fault and run `{program} compile`")
    print(f"Installed {program}. Go on with docs/guides/operations.md in {BUNDLE}")


if __name__ == "__main__":
    main()
