import json

import nibabel as nib
import numpy as np
import pytest

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.recording import open_recording
from boldstream.streaming import decode, encode

AFFINE = np.diag([2.0, 3.0, 4.0, 1.0])
DATA = np.random.default_rng(0).normal(500, 50, (12, 10, 4, 6))


@pytest.fixture
def save(tmp_path):
    def save(
        name="bold.nii.gz", step=2.0, units=("mm", "sec"), sidecar=None, affine=AFFINE, **fields
    ):
        image = nib.Nifti1Image(DATA, affine, dtype=np.int16)
        image.header["pixdim"][4] = step
        image.header.set_xyzt_units(*units)
        for field, value in fields.items():
            image.header[field] = value
        path = tmp_path / name
        nib.save(image, path)
        if sidecar is not None:
            (tmp_path / "bold.json").write_text(json.dumps(sidecar), encoding="utf-16")
        return path

    return save


@pytest.mark.parametrize("name", ["bold.nii", "bold.nii.gz", "bold.img"])
def test_volumes_travel_as_stored_and_scale_as_nibabel_does(save, caplog, name):
    path = save(name, step=1.97)
    recording = open_recording(path)
    assert (recording.shape, len(recording), recording.tr) == ((12, 10, 4), 6, 1.97)
    volumes = [decode(encode(volume)) for volume in recording.volumes("r")]
    assert [(v.index, v.volumes, v.data.dtype) for v in volumes] == [(i, 6, "i2") for i in range(6)]
    got = np.stack([volume.as_float32() for volume in volumes], axis=-1)
    np.testing.assert_array_equal(got, nib.load(path).get_fdata().astype(np.float32))
    assert not caplog.text


def test_big_endian_analyze(tmp_path, caplog):
    header = nib.AnalyzeHeader(endianness=">")
    nib.AnalyzeImage(DATA.astype(np.float32), AFFINE, header).to_filename(tmp_path / "a.hdr")
    *_, last = open_recording(tmp_path / "a.hdr", tr=2).volumes("r")
    np.testing.assert_array_equal(last.as_float32(), DATA[..., -1].astype(np.float32))
    assert "left and right are unknown" in caplog.text


def test_the_tr_comes_from_the_option_then_the_sidecar_then_the_header(save, caplog):
    assert open_recording(save(step=1500, units=("mm", "msec"))).tr == 1.5
    path = save(sidecar={"RepetitionTime": 0.8})
    assert open_recording(path).tr == 0.8
    assert "the header has 2 s" in caplog.text
    assert open_recording(path, tr=3).tr == 3


def test_a_sidecar_is_inherited_within_a_bids_data_set(save, tmp_path):
    (tmp_path / "sub-1/func").mkdir(parents=True)
    (tmp_path / "task-a_bold.json").write_text('{"RepetitionTime": 0.7}')
    (tmp_path / "task-b_bold.json").write_text('{"RepetitionTime": 0.9}')
    path = save("sub-1/func/sub-1_task-a_bold.nii")
    assert open_recording(path).tr == 2
    (tmp_path / "dataset_description.json").write_text("{}")
    assert open_recording(path).tr == 0.7


@pytest.mark.parametrize(
    ("options", "reason"),
    [
        ({"step": 2000}, "milliseconds, give 2; set it with --tr"),
        ({"step": 0}, "--tr"),
        ({"step": 1, "units": (None, None)}, "--tr"),
        ({"sidecar": {"RepetitionTime": 2000}}, "sidecar.*milliseconds"),
    ],
)
def test_a_missing_or_implausible_tr(save, options, reason):
    path = save(**options)
    with pytest.raises(InputError, match=reason):
        open_recording(path)
    assert open_recording(path, tr=2).tr == 2


@pytest.mark.parametrize(
    ("options", "times", "axis"),
    [
        ({"sidecar": {"SliceTiming": [0, 1, 0.5, 1.5]}}, (0, 1, 0.5, 1.5), 2),
        (
            {"sidecar": {"SliceTiming": [0] * 9 + [1], "SliceEncodingDirection": "j-"}},
            (1,) + (0,) * 9,
            1,
        ),
        ({"slice_code": 3}, (0, 1, 0.5, 1.5), 2),
        (
            {"slice_code": 2, "slice_duration": 250, "step": 2000, "units": ("mm", "msec")},
            (0.75, 0.5, 0.25, 0),
            2,
        ),
    ],
)
def test_slice_times(save, options, times, axis):
    recording = open_recording(save(**options))
    assert (recording.slice_times, recording.slice_axis) == (times, axis)


@pytest.mark.parametrize(
    ("options", "warning"),
    [
        ({"sidecar": {"SliceTiming": [0, 1]}}, "2 slice times for 4 slices"),
        ({"sidecar": {"SliceTiming": [0, 500, 1000, 1500]}}, "milliseconds"),
        ({"slice_code": 1, "slice_start": 1, "slice_end": 3}, "leaves some slices out"),
        ({"affine": None}, "left and right are unknown"),
        ({"units": ("mm", None)}, "no unit"),
    ],
)
def test_doubts_are_logged(save, caplog, options, warning):
    assert open_recording(save(**options)).slice_times is None
    assert warning in caplog.text


def test_metres_become_millimetres(save):
    path = save(affine=np.diag([0.002, 0.003, 0.004, 1]), units=("meter", "sec"))
    np.testing.assert_allclose(open_recording(path).affine, AFFINE, atol=1e-5)


@pytest.mark.parametrize("name", ["bold.nii", "bold.nii.gz"])
def test_a_short_file_is_found_on_opening(save, name):
    path = save(name)
    path.write_bytes(path.read_bytes()[:-500])
    with pytest.raises(InputError, match="cut short"):
        open_recording(path)


def test_a_bad_checksum_is_found(save):
    path = save()
    packed = bytearray(path.read_bytes())
    packed[-6] ^= 1
    path.write_bytes(packed)
    with pytest.raises(InputError, match="damaged"):
        list(open_recording(path).volumes("r"))


def test_wrong_files(save, tmp_path):
    nib.save(nib.Nifti1Image(DATA[..., 0], AFFINE), tmp_path / "3d.nii")
    (tmp_path / "text.nii").write_text("hello")
    save(sidecar={"RepetitionTime": "soon"})
    save("pair.hdr").with_suffix(".img").unlink()
    for name, reason in [
        ("3d.nii", "4D"),
        ("text.nii", "not a NIfTI"),
        ("none.nii", "no such file"),
        (".", "a folder"),
        ("pair.hdr", r"pair\.img: no such file"),
        ("bold.nii.gz", r"bold\.json.*RepetitionTime"),
    ]:
        with pytest.raises(InputError, match=reason):
            open_recording(tmp_path / name)


def test_a_real_run(data):
    recording = open_recording(data / "task-feedback/bold.nii.gz")
    assert (recording.tr, recording.slice_times[0]) == (1.97, 1.9225)
    assert sum(1 for _ in recording.volumes("r")) == 155


@pytest.mark.parametrize(
    ("sidecar", "fields", "tr", "times"),
    [
        ({"VolumeTiming": [4, 7, 10.01, 13, 16, 19]}, {}, 3, None),
        ({"VolumeTiming": [0, 8, 16, 24, 32, 40], "AcquisitionDuration": 2}, {}, 8, (1,) * 4),
        ({"RepetitionTime": 8, "DelayTime": 6}, {}, 8, (1,) * 4),
        ({"RepetitionTime": 8, "DelayTime": 0}, {}, 8, None),
        ({"RepetitionTime": 8, "DelayTime": 6}, {"slice_code": 1}, 8, (0, 0.5, 1, 1.5)),
        ({"RepetitionTime": 8, "DelayTime": 6, "SliceTiming": [1, 0] * 2}, {}, 8, (1, 0) * 2),
    ],
)
def test_sparse_timing_as_bids_defines_it(save, sidecar, fields, tr, times):
    recording = open_recording(save(sidecar=sidecar, **fields))
    assert (recording.tr, recording.slice_times) == (tr, times)


def test_timing_that_no_tr_describes_is_refused_by_name(save):
    for tr in (None, 2):
        with pytest.raises(InputError, match="VolumeTiming is uneven"):
            open_recording(save(sidecar={"VolumeTiming": [0, 2, 4, 10, 12, 14]}), tr)
    with pytest.raises(InputError, match="DelayTime"):
        open_recording(save(sidecar={"RepetitionTime": 2, "DelayTime": 6}))


@pytest.mark.parametrize(
    ("name", "beside", "kind"),
    [
        ("sub-1_dwi", {}, "diffusion"),
        ("sub-1_dir-AP_epi", {}, "fieldmap"),
        ("sub-1_task-asl_bold", {"json": '{"SeriesDescription": "dti"}'}, "bold"),
        ("scan", {"bval": "0 1000 1000"}, "diffusion"),
        ("scan", {"bval": "0 0 0"}, None),
        ("scan", {"json": '{"ArterialSpinLabelingType": "PCASL"}'}, "asl"),
        ("scan", {"json": '{"ImageType": ["ORIGINAL", "DIFFUSION"]}'}, "diffusion"),
        ("motor_epi", {}, None),
        ("t1", {}, None),
    ],
)
def test_the_kind_of_series(save, tmp_path, name, beside, kind):
    for suffix, text in beside.items():
        (tmp_path / f"{name}.{suffix}").write_text(text)
    assert next(open_recording(save(f"{name}.nii")).volumes("r")).kind == kind
