"""Files that have their full size before they have their contents."""

import gzip
import time

import nibabel as nib
import numpy as np
import pytest

from boldstream.streaming.adapters.watching import watcher
from tests.exports import AFFINE, Watching, as_bytes, classic, joined, voxels

SHAPE = (32, 24, 4)
ROW = 2 * SHAPE[0]


@pytest.fixture(autouse=True)
def impatient(monkeypatch):
    monkeypatch.setattr(watcher, "_SETTLE", 0.05)


def files(kind, data):
    """Names and contents, in the order of writing."""
    if kind == "dcm":
        return [(f"{n}.dcm", as_bytes(file)) for n, file in enumerate(classic(data))]
    found = []
    for t in range(data.shape[3]):
        image = nib.Nifti1Image(data[..., t : t + 1], AFFINE)
        image.header.set_xyzt_units("mm", "sec")
        content = image.to_bytes()
        found.append((f"v{t}.{kind}", gzip.compress(content) if "gz" in kind else content))
    return found


def wait(watching, seconds=0.15):
    until = time.monotonic() + seconds
    watching.until(lambda: time.monotonic() > until)


def begin(path, content, missing, sparse=False):
    with path.open("wb") as file:
        file.write(content[:-missing] + (b"" if sparse else bytes(missing)))
        file.truncate(len(content))


def finish(path, content):
    with path.open("r+b") as file:
        file.write(content)


def assert_one_run(watching, data):
    np.testing.assert_array_equal(joined(watching.until(data.shape[3])), data)
    assert len({volume.run for volume in watching.volumes}) == 1


@pytest.mark.parametrize("kind", ["dcm", "nii", "nii.gz"])
@pytest.mark.parametrize("missing", [20, 10 * ROW, 10 * ROW + 20])
def test_a_writer_that_stalls_in_every_file(tmp_path, kind, missing):
    data, watching = voxels(3, (*SHAPE[:2], 2)), Watching(tmp_path)
    for name, content in files(kind, data):
        begin(tmp_path / name, content, missing, sparse=kind == "nii")
        wait(watching, 0.12)
        finish(tmp_path / name, content)
    assert_one_run(watching, data)


def test_a_long_stall_is_reported_while_later_files_go_out(tmp_path, monkeypatch):
    monkeypatch.setattr(watcher, "_STALLED", 0.1)
    data, watching = voxels(4, SHAPE), Watching(tmp_path)
    written = files("nii", data)
    for name, content in written:
        if name == "v1.nii":
            begin(tmp_path / name, content, 3000)
        else:
            (tmp_path / name).write_bytes(content)
    watching.until(lambda: "half written" in watching.notices)
    assert [volume.index for volume in watching.until(3)] == [0, 2, 3]
    finish(tmp_path / "v1.nii", written[1][1])
    assert_one_run(watching, data)


@pytest.mark.parametrize("kind", ["dcm", "nii"])
def test_images_that_end_in_zeros_go_out_and_a_stall_among_them_does_not(
    tmp_path, kind, monkeypatch
):
    monkeypatch.setattr(watcher, "_STALLED", 600)
    data, watching = voxels(5, SHAPE), Watching(tmp_path)
    data[:, -6:] = 0
    written = files(kind, data)
    each = len(written) // 5
    for name, content in written[: 3 * each]:
        (tmp_path / name).write_bytes(content)
    watching.until(3)
    monkeypatch.setattr(watching.watcher._endings, "_settle", 600)
    for name, content in written[3 * each : -1]:
        (tmp_path / name).write_bytes(content)
    watching.until(4)
    monkeypatch.setattr(watching.watcher._endings, "_settle", 0.05)
    name, content = written[-1]
    begin(tmp_path / name, content, 15 * ROW)
    wait(watching)
    finish(tmp_path / name, content)
    assert_one_run(watching, data)


def test_a_run_in_one_file(tmp_path):
    data, watching = voxels(3, SHAPE), Watching(tmp_path, tr=2)
    data[:, :, -1] = 0
    content = nib.Nifti1Image(data, AFFINE).to_bytes()
    begin(tmp_path / "run.nii", content, 50 * ROW)
    wait(watching)
    finish(tmp_path / "run.nii", content)
    assert_one_run(watching, data)


def test_real_slices_whose_noise_is_set_to_zero_all_go_out(data, tmp_path, monkeypatch):
    monkeypatch.setattr(watcher, "_STALLED", 600)
    watching = Watching(tmp_path)
    for path in sorted((data / "scanner-files/canon-classic/in").iterdir()):
        (tmp_path / path.name).write_bytes(path.read_bytes())
    assert len(watching.until(2)) == 2


@pytest.mark.parametrize("case", ["prealloc-stall", "philips-dump"])
def test_real_files(data, case, tmp_path):
    source = data / "scanner-faults" / case / "in"
    expected = list(watcher.read_folder(source, watcher.Options(), print, print, lambda *_: None))
    watching = Watching(tmp_path)
    for path in sorted(source.iterdir()):
        content = path.read_bytes()
        begin(tmp_path / path.name, content, len(content) // 4)
        wait(watching, 0.2)
        finish(tmp_path / path.name, content)
    assert_one_run(watching, joined(expected))
