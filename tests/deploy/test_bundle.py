"""The archive for sites that have no network."""

import json
import os
import platform
import runpy
import shutil
import subprocess
import sys
from pathlib import Path

import pytest

from tests import scans

ROOT = Path(__file__).parents[2]
SCRIPTS = ROOT / "deploy" / "bundle"
BUILD = runpy.run_path(str(SCRIPTS / "build.py"))
HERE = {
    "python": f"{sys.version_info.major}.{sys.version_info.minor}",
    "system": f"{platform.system()} {platform.machine()}",
    "glibc": [2, 17],
}
NO_NETWORK = ["unshare", "--map-root-user", "--net"]
USE_EXTRAS = """
import socket, sys
assert [name for _, name in socket.if_nameindex()] == ["lo"]

import highdicom, mne, SimpleITK, sklearn.covariance
from mne_lsl import lsl
from boldstream.service.protocols.structures import atlas_file

assert lsl.library_version() and atlas_file().is_relative_to(sys.prefix)
"""


def unpacked(folder, **needs):
    """A bundle with no wheels."""
    folder.mkdir()
    (folder / "needs.json").write_text(json.dumps(HERE | needs))
    return shutil.copy(SCRIPTS / "install.py", folder)


def refusal(installer, target):
    done = subprocess.run([sys.executable, installer, target], capture_output=True, text=True)
    assert done.returncode == 1 and done.stderr.startswith("error: "), done.stderr
    return done.stderr


@pytest.mark.parametrize(
    ("needs", "cause"),
    [
        ({"python": "3.99"}, "install it with python3.99"),
        ({"system": "Linux s390x"}, "is for Linux s390x"),
        ({"glibc": [2, 100]}, "needs glibc 2.100"),
    ],
)
def test_a_bundle_for_another_machine_says_so_and_changes_nothing(tmp_path, needs, cause):
    assert cause in refusal(unpacked(tmp_path / "bundle", **needs), tmp_path / "target")
    assert not (tmp_path / "target").exists()


def test_the_installer_leaves_alone_what_is_not_its_own(tmp_path):
    installer = unpacked(tmp_path / "bundle")
    assert "holds other files" in refusal(installer, tmp_path)
    (tmp_path / "pyvenv.cfg").touch()
    assert "another version of Python" in refusal(installer, tmp_path)
    assert not (tmp_path / "bin").exists()


@pytest.mark.parametrize(
    ("tags", "glibc"),
    [
        ("py3-none-any", (0, 0)),
        ("cp311-cp311-manylinux2014_x86_64", (2, 17)),
        ("cp311-cp311-manylinux_2_27_x86_64.manylinux_2_28_x86_64", (2, 27)),
        ("cp311-cp311-manylinux1_x86_64.manylinux_2_28_x86_64", (2, 5)),
    ],
)
def test_a_wheel_needs_the_oldest_glibc_that_it_names(tags, glibc):
    assert BUILD["glibc_needed"](f"some-1.0-{tags}.whl") == glibc


def test_the_manual_and_the_files_for_deployment_go_along_but_no_secret(tmp_path):
    source, bundle = tmp_path / "source", tmp_path / "bundle"
    kept = {"README.md", "CONTRIBUTING.md", "LICENSE", "docs/a.md", "deploy/boldstream@.service"}
    secrets = {"keys/token", "keys/service.key_secret", "console.key", "a.token", ".env"}
    for name in kept | {f"deploy/{name}" for name in secrets}:
        (source / name).parent.mkdir(parents=True, exist_ok=True)
        (source / name).touch()
    BUILD["copy_manual"](source, bundle)
    assert {str(path.relative_to(bundle)) for path in bundle.rglob("*") if path.is_file()} == kept


@pytest.mark.long
@pytest.mark.timeout(1800)
def test_the_bundle_installs_compiles_and_analyses_with_no_network(tmp_path):
    if subprocess.run([*NO_NETWORK, "true"]).returncode:
        pytest.skip("this machine refuses to make a network namespace")
    subprocess.run([sys.executable, SCRIPTS / "build.py", tmp_path], check=True)
    (archive,) = tmp_path.glob("*.tar.gz")
    subprocess.run(["tar", "xf", archive], cwd=tmp_path, check=True)
    bundle, target = tmp_path / archive.name.removesuffix(".tar.gz"), tmp_path / "opt"
    # No cache or setting of ours may help.
    env = {"HOME": str(tmp_path / "home"), "PATH": os.environ["PATH"]}
    (tmp_path / "home").mkdir()

    def offline(*command, status=0):
        command = [*NO_NETWORK, *command]
        done = subprocess.run(command, cwd=tmp_path, env=env, capture_output=True, text=True)
        assert done.returncode == status, done.stdout + done.stderr
        return done.stdout + done.stderr

    install = [sys.executable, "-S", bundle / "install.py", target]
    assert "compiling the numerical routines" in offline(*install)
    compiled = sorted(target.rglob("*.nbc"))
    assert len(compiled) > 20
    offline(target / "bin" / "python", "-c", USE_EXTRAS)
    bold, events = scans.save(tmp_path, scans.volumes())
    offline(target / "bin" / "boldstream", "analyze", bold, "--events", events, "--out", "out")
    assert (tmp_path / "out" / "report.html").exists()
    assert sorted(target.rglob("*.nbc")) == compiled

    # An upgrade from a damaged copy stops before it has removed anything.
    with next(bundle.glob("wheels/boldstream-*.whl")).open("ab") as wheel:
        wheel.write(b"\0")
    assert "if the bundle is damaged" in offline(*install, status=1)
    offline(target / "bin" / "boldstream", "--version")
