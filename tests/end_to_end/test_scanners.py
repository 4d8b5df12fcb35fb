"""From a scanner's files to maps, with real processes."""

import contextlib
import json
import shutil
import subprocess

import numpy as np
import pytest

from boldstream.streaming import Alert, Quality, Subscriber, decode
from tests import exports, scans
from tests.end_to_end.harness import COMMAND, FREE, Service, boldstream, wait_for

PROTOCOL = """series = "MOTOR*"
tr = 2
[design]
unit = "volumes"
blocks.tap = {onsets = 5, duration = 8, every = 32, count = 3}
blocks.look = {onsets = [21, 53], duration = 8}
"""


def scanned():
    data = np.clip(exports.joined(scans.volumes()), 1, 65535).astype(np.uint16)
    return exports.classic(data[..., :60], description="motor Qwertson", RepetitionTime=2000)


@contextlib.contextmanager
def adapter(*arguments):
    command = [*COMMAND, *map(str, arguments)]
    with subprocess.Popen(command, stdout=subprocess.PIPE, text=True) as process:
        try:
            yield process.stdout.readline()
        finally:
            process.terminate()
        assert process.wait(30) == 0


def test_the_service_watches_picks_the_protocol_and_outlives_a_kill(tmp_path):
    for name in ("export", "protocols"):
        (tmp_path / name).mkdir()
    (tmp_path / "protocols" / "hand.toml").write_text(PROTOCOL)
    config = 'protocols = "protocols"\n[[sources]]\nfolder = "export"\npatience_s = 0.2\n'
    files = scanned()
    with Service(tmp_path, config=config) as service, service.client() as client:
        assert (
            "no new file"
            in wait_for(lambda: service.request("/api/status")[1]["alerts"])[0]["message"]
        )
        exports.write(tmp_path / "export" / "Qwertson", files[: len(files) // 2 + 3])
        while not (isinstance(result := client.receive(60), Quality) and result.index == 29):
            assert result is not None
        service.stop(kill=True)
        exports.write(tmp_path / "export" / "Qwertson", files[len(files) // 2 + 3 :])
        service.start()
        wait_for(lambda: service.request("/api/runs/current")[1]["run"]["index"] == 59)
        metrics = service.request("/metrics")[1]
    (folder,) = service.runs.glob("s*")
    summary = json.loads((folder / "run.json").read_text())
    assert (summary["protocol"], summary["volumes"]) == ("hand", 60)
    assert summary["contrasts"]["task"]["confirmed"] > 20
    stored = b"".join(
        p.read_bytes() for p in [service.log, *service.runs.rglob("*")] if p.is_file()
    )
    for private in (b"qwertson", b"id77123", b"19611224"):
        assert private not in (stored + metrics).lower()


def test_watch_keeps_its_volumes_for_a_service_that_starts_later(tmp_path):
    (export := tmp_path / "export").mkdir()
    with Service(tmp_path, config="silence_s = 0.1") as service:
        service.stop()
        with adapter("watch", export, "--to", service.input, "--tr", 0.1):
            exports.write(export, scanned()[:300])
            service.start()
            wait_for(lambda: service.request("/api/runs")[1])
            assert service.request("/api/runs")[1][0]["volumes"] == 300 // scans.head()[0].shape[2]


@pytest.mark.skipif(not shutil.which("storescu"), reason="needs DCMTK")
@pytest.mark.parametrize(
    ("name", "flag"),
    [("siemens-mosaic-mb-compressed", "-xs"), ("siemens-xa-enhanced", "-R"), ("ge-classic", "-xi")],
)
def test_storescu(name, flag, data):
    case = data / "scanner-files" / name
    count = json.loads((case / "expected.json").read_text())["NumberOfVolumes"]
    with (
        Subscriber(FREE) as inlet,
        adapter("receive", "dicom", "--listen", "127.0.0.1:0", "--to", inlet.endpoint) as line,
    ):
        address = line.split()[-1].split(":")
        subprocess.run(["echoscu", *address], check=True, timeout=60)
        subprocess.run(["storescu", flag, "+sd", *address, case / "in"], check=True, timeout=120)
        volumes = sorted((decode(inlet.receive(60)) for _ in range(count)), key=lambda v: v.index)
    last = volumes[-1]
    exports.assert_expected(case, exports.joined(volumes), last.affine, last.tr, last.slice_times)


@pytest.mark.skipif(not shutil.which("echoscu"), reason="needs DCMTK")
def test_a_dicom_sender_must_be_allowed(tmp_path):
    assert "--allow" in boldstream("receive", "dicom", "--listen", "0.0.0.0:0", status=2).stderr
    flags = "--listen", "127.0.0.1:0", "--allow", "127.0.0.2"
    with Service(tmp_path) as service, service.client() as client:
        with adapter("receive", "dicom", *flags, "--to", service.input) as line:
            assert subprocess.run(["echoscu", *line.split()[-1].split(":")], timeout=60).returncode
            alert = client.receive(60)
        assert isinstance(alert, Alert) and "Refused 127.0.0.1" in alert.message


def test_convert_names_its_runs_and_takes_the_one_asked_for(tmp_path):
    data = exports.voxels()
    exports.write(tmp_path / "in", exports.classic(data) + exports.classic(data + 1, 6))
    command = "convert", tmp_path / "in", "--out", tmp_path / "run.nii.gz"
    assert "2 runs: s005-motor" in boldstream(*command, status=2).stderr
    boldstream(*command, "--series", 6)
    np.testing.assert_array_equal(scans.image(tmp_path / "run.nii.gz"), data + 1)


def test_check_draws_the_design_and_finds_faults(tmp_path):
    (file := tmp_path / "hand.toml").write_text(PROTOCOL)
    done = boldstream("check", file, "--out", tmp_path / "design.svg")
    assert "tap" in done.stdout and "█" in done.stdout and not done.stderr
    assert (tmp_path / "design.svg").read_text().count("<polyline") == 2
    assert "did you mean 'tap'" in boldstream("check", file, "--contrast", "a=tpa", status=2).stderr
    file.write_text("[design.blocks]\na = {onsets = 200, duration = 200, every = 400, count = 2}")
    assert "drift model" in boldstream("check", file).stderr
    same = "{onsets = [10, 50], duration = 20}"
    file.write_text(f'contrasts.d = "a - b"\n[design.blocks]\na = {same}\nb = {same}')
    assert "cannot be estimated" in boldstream("check", file, status=2).stderr
