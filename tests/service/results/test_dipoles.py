"""`dipoles`, on recordings whose fields come from Sarvas's formula and not from MNE."""

import re
import sys

import mne
import numpy as np
import pytest
from mne.io.constants import FIFF
from nibabel.affines import apply_affine

from tests import fusion, scans
from tests.fusion import BLOBS, HEAD_TO_RUN, LANDMARKS, rigid, table

TIMES = np.arange(-50, 151) / 500
CENTRE = np.array([3.0, 8, 35])  # mm, in the head
DEVICE_TO_HEAD = rigid((-6, 3, 10), (0.002, 0.004, 0.04))
MISSED = (35, 40, 15)


@pytest.fixture
def boldstream(capsys, caplog):
    return fusion.command(capsys, caplog)


def cap(count):
    """Directions that are spread evenly over the top of a sphere."""
    z, turn = np.linspace(0.99, -0.2, count), 2.39996 * np.arange(count)
    return np.column_stack([np.sqrt(1 - z**2) * np.cos(turn), np.sqrt(1 - z**2) * np.sin(turn), z])


def sarvas(r, r0, moment):
    """The field in tesla outside a sphere at the origin; metres and Am."""
    gap = r - r0
    a, n = (np.linalg.norm(v, axis=1, keepdims=True) for v in (gap, r))
    along = (gap * r).sum(axis=1, keepdims=True) / a
    f = a * (n * a + n**2 - (r @ r0)[:, None])
    slope = (a**2 / n + along + 2 * a + 2 * n) * r - (a + 2 * n + along) * r0
    cross = np.cross(moment, r0)
    return 1e-7 * (f * cross - (r @ cross)[:, None] * slope) / f**2


def record(centres, seed=0):
    """An Evoked of 60 magnetometers and 60 gradiometers, and the true moments in nAm."""
    normals = cap(60)
    xs = np.cross((0, 0, 1), normals)
    xs /= np.linalg.norm(xs, axis=1, keepdims=True)
    info = mne.create_info(120, 500.0, ["mag"] * 60 + ["grad"] * 60)
    for channel, z, x in zip(info["chs"], [*normals] * 2, [*xs] * 2, strict=True):
        channel["loc"][:] = [*(0.12 * z), *x, *np.cross(z, x), *z]
        if channel["unit"] == FIFF.FIFF_UNIT_T:
            channel["coil_type"] = FIFF.FIFFV_COIL_POINT_MAGNETOMETER
    info["dev_head_t"] = mne.transforms.Transform("meg", "head", DEVICE_TO_HEAD)
    marks = {name: np.array(place) / 1000 for name, place in LANDMARKS.items()}
    shape = CENTRE / 1000 + 0.09 * cap(40)
    info.set_montage(mne.channels.make_dig_montage(hsp=shape, coord_frame="head", **marks))

    def sensed(aside, source, moment):
        places = apply_affine(DEVICE_TO_HEAD, 0.12 * normals + aside * xs) - CENTRE / 1000
        return (sarvas(places, source, moment) * (normals @ DEVICE_TO_HEAD[:3, :3].T)).sum(axis=1)

    # 10 fT and 2.5 fT/cm, as after some 100 averages; and each sensor has an offset.
    noise, random = np.repeat([10e-15, 2.5e-13], 60)[:, None], np.random.default_rng(seed)
    data = noise * (random.normal(size=(120, len(TIMES))) + random.normal(0, 9, (120, 1)))
    moments = []
    for n, centre in enumerate(centres):
        source = (apply_affine(np.linalg.inv(HEAD_TO_RUN), centre) - CENTRE) / 1000
        axis = np.cross(source, (0.3, 1, 0.2 * n))
        axis /= np.linalg.norm(axis)
        lag = (TIMES - 0.06 - 0.045 * n) / 0.03
        moments.append(np.outer(axis, 40 * np.exp(-(lag**2)) * np.cos(2 * lag)))
        flat, ahead, behind = (sensed(m, source, 1e-9 * axis) for m in (0, 0.0084, -0.0084))
        data += np.outer(np.r_[flat, (ahead - behind) / 0.0168], axis @ moments[-1])
    return mne.EvokedArray(data, info, TIMES[0], "left hand", verbose="error"), np.array(moments)


@pytest.fixture
def dipoles(boldstream, tmp_path):
    def run(evoked, centres=BLOBS, *more, status=0):
        if evoked:
            mne.write_evokeds(tmp_path / "meg-ave.fif", evoked, overwrite=True, verbose="error")
        if not (tmp_path / "run").exists():
            fusion.run_with(tmp_path / "run", centres, "<b>gyrus")
        flags = ["--landmarks", table(tmp_path / "l.tsv", LANDMARKS, HEAD_TO_RUN), *more]
        files = tmp_path / "run", tmp_path / "meg-ave.fif"
        return boldstream("dipoles", *files, *flags, "--out", tmp_path, status=status)

    return run


def columns(folder):
    rows = scans.table(folder / "dipoles_timeseries.tsv")
    return {name: np.array([float(row[name]) for row in rows]) for name in rows[0]}


@pytest.mark.parametrize("cleaned", [False, True])
def test_known_sources_are_recovered(cleaned, dipoles, tmp_path):
    evoked, moments = record(BLOBS)
    if cleaned:  # a dead sensor, and a projection that takes a part of the signal with it
        evoked.data[7], evoked.info["bads"] = np.sin(99 * TIMES) * 1e-10, ["7"]
        evoked.add_proj(mne.compute_proj_evoked(evoked, n_grad=1, n_mag=0, verbose="error"))
        evoked.apply_proj(verbose="error")
    said, found = dipoles(evoked), columns(tmp_path)
    assert not re.search("poor fit|told apart|head shape|offsets", said)
    np.testing.assert_allclose(found["time"], TIMES, atol=1e-6)
    for row, truth in zip(scans.table(tmp_path / "dipoles.tsv"), moments, strict=True):
        direction = np.array([float(row[f"direction_{axis}"]) for axis in "xyz"])
        assert direction @ truth[:, np.abs(truth).max(axis=0).argmax()] > 0.98 * 39.5
        assert np.corrcoef(found[row["name"]], direction @ truth)[0, 1] > 0.98
        assert float(row["peak_nAm"]) == pytest.approx(40, rel=0.1)
        parts = np.array([found[f"{row['name']}_{axis}"] for axis in "xyz"])
        assert np.sqrt(np.mean((parts - truth) ** 2)) < 1.5
    assert found["goodness_of_fit"][np.argmin(abs(TIMES - 0.06))] > 0.9
    page = (tmp_path / "dipoles.html").read_text("utf-8")
    assert page.count("<svg") == 5 and "<b>gyrus" not in page and ">-0.05 s<" in page


def test_a_source_that_fmri_missed_shows_as_a_poor_fit(dipoles, tmp_path):
    said = dipoles(record([*BLOBS, MISSED])[0])
    assert "poor fit" in said and any(f"field at {ms} ms" in said for ms in range(190, 201))
    goodness = columns(tmp_path)["goodness_of_fit"]
    assert (
        goodness[np.argmin(abs(TIMES - 0.195))] < 0.6 < 0.9 < goodness[np.argmin(abs(TIMES - 0.06))]
    )


def test_neighbours_cannot_be_told_apart_until_one_is_left_out(dipoles):
    evoked, centres = record(BLOBS[:2])[0], [*BLOBS[:2], np.add(BLOBS[0], (4, 5, 0)).tolist()]
    said = dipoles(evoked, centres)
    assert "region_1 and region_3 cannot be told apart" in said and said.count("told apart") == 1
    assert "told apart" not in dipoles(None, centres, "--region", 1, "--region", 2)
    assert "1 to 3" in dipoles(None, centres, "--region", 4, status=2)


def test_noise_alone_is_called_noise(dipoles):
    said = dipoles(record([])[0])
    assert "hardly stronger than the noise" in said and "poor fit" not in said


def test_a_recording_without_a_baseline_gets_a_warning(dipoles):
    assert "offsets are not removed" in dipoles(record(BLOBS)[0].crop(0))


def test_recordings_that_are_refused(dipoles, tmp_path, monkeypatch):
    assert "no such file" in dipoles(None, status=2)
    (tmp_path / "meg-ave.fif").write_text("time,field\n" * 9)
    assert "not a FIF file" in dipoles(None, status=2)
    evoked, other = record(BLOBS)[0], record([])[0]
    other.comment = "rest"
    assert "'left hand', 'rest'" in dipoles([evoked, other], status=2)
    assert "hardly" in dipoles(None, BLOBS, "--condition", "rest")
    with other.info._unlock():
        other.info["maxshield"] = True
    assert "run MaxFilter" in dipoles(other, status=2)
    evoked.info["dev_head_t"] = None
    assert "where the head lay" in dipoles(evoked, status=2)
    assert "no good MEG" in dipoles(
        mne.EvokedArray(np.ones((2, 9)), mne.create_info(2, 99, "eeg")), status=2
    )
    monkeypatch.setitem(sys.modules, "mne", None)
    assert 'pip install ".[meg]"' in dipoles(None, status=2)
