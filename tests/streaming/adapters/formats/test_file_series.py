"""Which run a PAR/REC or NIfTI file belongs to, of what kind it is, and when it was taken."""

import json
import re
import shutil
from pathlib import Path

import nibabel as nib
import numpy as np
import pytest

from boldstream.streaming import Structural
from boldstream.streaming.adapters.options import Options
from boldstream.streaming.adapters.watching.watcher import read_folder
from tests.exports import AFFINE, Watching, joined, voxels

NIBABEL = Path(nib.__file__).parent / "tests" / "data"


def read(folder, **options):
    notes = []
    found = read_folder(folder, Options(**options), notes.append, notes.append, lambda *_: None)
    return list(found), " ".join(notes)


def runs(volumes):
    names = dict.fromkeys(volume.run for volume in volumes)
    return [[v.index for v in volumes if v.run == name] for name in names]


def par(folder, name, edit=lambda text: text):
    """One of nibabel's real headers, with made-up voxels."""
    path = folder / f"{name}.PAR"
    path.write_text(edit((NIBABEL / path.name).read_text()))
    with path.open() as file:
        rows = nib.parrec.parse_PAR_header(file)[1]
    count = (rows["index in REC file"].max() + 1) * rows["recon resolution"][0].prod()
    np.random.default_rng(0).integers(1, 999, count, "u2").tofile(path.with_suffix(".REC"))
    return path


def nifti(path, data, **sidecar):
    nib.save(nib.Nifti1Image(data, AFFINE), path)
    path.with_name(path.name.split(".nii")[0] + ".json").write_text(json.dumps(sidecar))


def test_a_real_dump_is_one_run(data):
    volumes, _ = read(data / "scanner-faults/philips-dump/in")
    assert runs(volumes) == [[0, 1, 2]]
    assert {(v.shape, v.tr, v.kind) for v in volumes} == {((80, 80, 15), 1, None)}


def test_the_clock_of_a_dump_wins(data, tmp_path):
    for path in (data / "scanner-faults/philips-dump/in").iterdir():
        content = re.sub(rb"(Repetition time \[ms\] *: *)1", rb"\g<1>0.5", path.read_bytes())
        (tmp_path / path.name).write_bytes(content)
    volumes, notes = read(tmp_path)
    assert [volume.tr for volume in volumes] == [1] * 3 and "clocks" in notes


@pytest.mark.parametrize("second", ["0002/Dump-000{0}", "0001/Dump-000{0}", "0001/Dump-000{1}"])
def test_successive_dumps_stay_apart(data, tmp_path, second):
    source, watching = data / "scanner-faults/philips-dump/in", Watching(tmp_path)
    for run, name in enumerate(["0001/Dump-000{0}", second]):
        for t in range(3):
            target = tmp_path / name.format(t, t + 3)
            target.parent.mkdir(exist_ok=True)
            rec = np.fromfile(source / f"Dump-000{t}.rec", "u2") + run
            rec.tofile(target.with_suffix(".rec"))
            shutil.copyfile(source / f"Dump-000{t}.par", target.with_suffix(".par"))
            watching.step(3)
        watching.until(3 * run + 3)
    assert runs(watching.volumes) == [[0, 1, 2]] * 2


@pytest.mark.parametrize("name", ["img-{copy}-1.3.{run}-{n:05}", "img-1.3.{run}-{copy}-{n:05}"])
def test_murfi_saves_two_copies_and_counts_on_from_run_to_run(tmp_path, name):
    data = voxels(12)
    for n in range(12):
        stem = name.format(copy=("pro", "ret")[n % 2], run=n // 6, n=n)
        nifti(tmp_path / f"{stem}.nii.gz", data[..., n], RepetitionTime=1.5)
    volumes, _ = read(tmp_path)
    assert runs(volumes) == [[0, 1, 2]] * 2
    np.testing.assert_array_equal(joined(volumes), data[..., ::2])


@pytest.mark.parametrize("name", ["DTI", "DTIv40"])
def test_philips_diffusion_keeps_every_volume(tmp_path, name):
    path = par(tmp_path, name)
    volumes, _ = read(tmp_path)
    assert {volume.kind for volume in volumes} == {"diffusion"}
    stored = np.fromfile(path.with_suffix(".REC"), "u2")
    assert runs(volumes) == [list(range(8))]
    np.testing.assert_array_equal(np.concatenate([v.data.ravel("F") for v in volumes]), stored)


def test_philips_asl_and_field_maps_are_neither_bold_nor_a_t1(tmp_path):
    par(tmp_path, "ASL_3D_Multiecho")
    par(
        tmp_path, "fieldmap", lambda text: text.replace(":   MS", ":   3D").replace("fieldmap", "x")
    )
    found, notes = read(tmp_path)
    assert {volume.kind for volume in found} == {"asl"} and "a field map" in notes
    par(tmp_path, "T1")
    assert sum(isinstance(each, Structural) for each in read(tmp_path)[0]) == 1


@pytest.mark.parametrize("stated", [2000, 1500, 55, 12])
def test_the_clock_of_a_par_file_wins(tmp_path, stated):
    name = "phantom_EPI_asc_CLEAR_2_1"
    par(tmp_path, name, lambda text: re.sub(r"(Repetition time.*:).*", rf"\1 {stated}", text))
    volumes, notes = read(tmp_path)
    assert [volume.tr for volume in volumes] == [2] * 3
    assert ("clock" in notes) == (stated != 2000)


def test_sparse_and_uneven_timing_in_a_folder(tmp_path):
    nifti(tmp_path / "a.nii", voxels(), RepetitionTime=8, DelayTime=6)
    nifti(tmp_path / "b.nii", voxels(), VolumeTiming=[0, 2, 7])
    volumes, notes = read(tmp_path)
    assert [(v.tr, v.slice_times) for v in volumes] == [(8, (1,) * 4)] * 3
    assert "VolumeTiming is uneven" in notes
    assert Watching(tmp_path, since=0).until(3)[0].slice_times == (1,) * 4


def test_only_the_t1_of_a_bids_visit_is_structural(tmp_path):
    for suffix in ("T1w", "T2w", "T1map", "phasediff", "magnitude1", "task-a_sbref"):
        nifti(tmp_path / f"sub-01_{suffix}.nii", voxels(1)[..., 0], RepetitionTime=2)
    nifti(tmp_path / "sub-01_dwi.nii", voxels(), RepetitionTime=2)
    found, _ = read(tmp_path)
    assert sorted(getattr(each, "kind", "t1") for each in found) == ["diffusion"] * 3 + ["t1"]
