"""The product as users install it. Dependencies are borrowed, so that nothing is downloaded."""

import os
import shutil
import subprocess
import sys
import sysconfig
import zipfile
from pathlib import Path

from boldstream.streaming import Map
from tests import scans
from tests.end_to_end.harness import Service, boldstream, until

ROOT = Path(__file__).parents[2]


def test_a_read_only_install_from_a_git_url_does_the_main_job(tmp_path):
    source, target, home = tmp_path / "source", tmp_path / "site", tmp_path / "home"
    git = ["git", "-c", "user.name=test", "-c", "user.email=test@example.org"]
    listed = subprocess.check_output([*git, "ls-files", "-co", "--exclude-standard"], cwd=ROOT)
    for name in listed.decode().splitlines():
        if (ROOT / name).exists():
            (source / name).parent.mkdir(parents=True, exist_ok=True)
            shutil.copy(ROOT / name, source / name)
    for step in (["init", "-q"], ["add", "."], ["commit", "-qm", "copy"]):
        subprocess.run([*git, *step], cwd=source, check=True)
    pip = [sys.executable, "-m", "pip", "-q"]
    build = ["wheel", "--no-deps", "--no-build-isolation", "-w", tmp_path, f"git+{source.as_uri()}"]
    subprocess.run([*pip, *build], check=True)
    wheel = next(tmp_path.glob("*.whl"))
    names = zipfile.ZipFile(wheel).namelist()
    assert {name.split("/")[0].split("-")[0] for name in names} == {"boldstream"}
    assert "boldstream/streaming/py.typed" in names
    assert sum("/protocols/paradigms/" in name for name in names) == 7
    assert "boldstream/service/server/console/protocols.html" in names
    install = ["install", "--no-deps", "--no-compile", "--target", target, wheel]
    subprocess.run([*pip, *install], check=True)
    # Permissions do not stop root, but a file in the cache folder's place does.
    for folder in {path.parent for path in target.rglob("*.py")}:
        (folder / "__pycache__").touch()

    # Without the site module, the editable install of this checkout is out of sight.
    command = [sys.executable, "-S", str(target / "bin" / "boldstream")]
    env = {"HOME": str(home), "PATH": os.environ["PATH"]}
    env["PYTHONPATH"] = os.pathsep.join([str(target), sysconfig.get_path("purelib")])
    bold, events = scans.save(tmp_path, scans.volumes())
    service = Service(tmp_path, command=command, env=env).start(wait=False)
    try:
        assert service.request("/healthz")[0] == 503
    finally:
        service.stop(kill=True)
    with service, service.client() as client:
        cached = sorted(home.rglob("*.nbc"))
        assert len(cached) > 20
        flags = ["--events", events, "--to", service.input, "--speed", 0]
        boldstream("replay", bold, *flags, command=command, env=env, cwd=tmp_path)
        assert scans.only(until(client), Map)[-1].confirmed > 40
    assert sorted(home.rglob("*.nbc")) == cached, "a kernel was compiled after the warm-up"
