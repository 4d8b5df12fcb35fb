"""Build one archive that installs boldstream with no network: python build.py FOLDER

It holds wheels for this kind of machine and this version of Python, install.py, and the manual.
"""

import hashlib
import json
import platform
import re
import shutil
import subprocess
import sys
import tarfile
import tomllib
import venv
from pathlib import Path
from tempfile import TemporaryDirectory

ROOT = Path(__file__).resolve().parents[2]
_SOURCES = ("pyproject.toml", "README.md", "LICENSE", "algorithms", "streaming", "service")
_PAGES = ("README.md", "CONTRIBUTING.md", "LICENSE")
_FOLDERS = ("deploy", "docs", "examples")
# Only these kinds of file are taken from those folders, where a site may keep its keys and tokens.
_KINDS = (".json", ".md", ".png", ".py", ".service", ".toml", ".yaml", ".yml")
_GLIBC_OF_OLD_TAGS = {"manylinux1": (2, 5), "manylinux2010": (2, 12), "manylinux2014": (2, 17)}


def build(out: Path) -> Path:
    version = tomllib.loads((ROOT / "pyproject.toml").read_text("utf-8"))["project"]["version"]
    python = f"{sys.version_info.major}.{sys.version_info.minor}"
    name = f"boldstream-{version}-python{python}-{platform.machine()}"
    with TemporaryDirectory() as scratch:
        bundle = Path(scratch, name)
        wheels = collect_wheels(Path(scratch), bundle / "wheels")
        (bundle / "requirements.txt").write_text("".join(map(requirement, wheels)))
        needs = {
            "python": python,
            "system": f"{platform.system()} {platform.machine()}",
            "glibc": max(glibc_needed(wheel.name) for wheel in wheels),
        }
        (bundle / "needs.json").write_text(json.dumps(needs))
        shutil.copy(ROOT / "deploy" / "bundle" / "install.py", bundle)
        copy_manual(ROOT, bundle)
        out.mkdir(parents=True, exist_ok=True)
        draft = out / f".{name}.draft"
        with tarfile.open(draft, "w:gz", compresslevel=1) as archive:  # wheels are compressed
            archive.add(bundle, name, filter=_for_anyone)
    return draft.replace(out / f"{name}.tar.gz")


def collect_wheels(scratch: Path, folder: Path) -> list[Path]:
    # Built in the checkout, the wheel would also get whatever an earlier build left in build/.
    source = scratch / "source"
    source.mkdir()
    for name in _SOURCES:
        if (ROOT / name).is_dir():
            shutil.copytree(ROOT / name, source / name, ignore=shutil.ignore_patterns("__py*"))
        else:
            shutil.copy(ROOT / name, source)
    venv.create(scratch / "tools", with_pip=True)
    # A library that was compiled here could depend on others that only this machine has.
    pip = [str(scratch / "tools" / "bin" / "pip"), "wheel", "--quiet", "--only-binary", ":all:"]
    # pip goes too, since Debian's and Ubuntu's Python come without it.
    if subprocess.run([*pip, "--wheel-dir", folder, f"{source}[site]", "pip"]).returncode:
        sys.exit("error: pip could not collect the wheels, as it says above; this needs a network")
    return sorted(folder.glob("*.whl"))


def requirement(wheel: Path) -> str:
    name, version, *_ = wheel.name.split("-")
    return f"{name}=={version} --hash=sha256:{hashlib.sha256(wheel.read_bytes()).hexdigest()}\n"


def glibc_needed(wheel: str) -> tuple[int, int]:
    """The oldest C library that a wheel of this name runs on."""
    tags = re.findall(r"manylinux_(\d+)_(\d+)_", wheel)
    versions = [(int(major), int(minor)) for major, minor in tags]
    versions += [version for tag, version in _GLIBC_OF_OLD_TAGS.items() if f"{tag}_" in wheel]
    return min(versions, default=(0, 0))


def copy_manual(root: Path, bundle: Path) -> None:
    """Copy the manual, with the examples and the files for deployment that it links to."""
    paths = [root / name for name in _PAGES]
    for folder in _FOLDERS:
        paths += [path for path in (root / folder).rglob("*") if path.suffix in _KINDS]
    for path in paths:
        if not path.is_relative_to(root / "deploy" / "bundle"):
            copy = bundle / path.relative_to(root)
            copy.parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(path, copy)


def _for_anyone(member: tarfile.TarInfo) -> tarfile.TarInfo:
    """Leave out the builder's user and umask, which mean nothing at the site."""
    member.mode = 0o755 if member.isdir() else 0o644
    member.uid = member.gid = 0
    member.uname = member.gname = ""
    return member


if __name__ == "__main__":
    if len(sys.argv) != 2:
        sys.exit(__doc__)
    print("Collecting boldstream and all that it needs (a few minutes)", flush=True)
    print(build(Path(sys.argv[1])))
