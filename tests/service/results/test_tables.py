"""Tables as other programs read them."""

import shutil
from pathlib import Path

import numpy as np
import pandas as pd
import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace
from nilearn.interfaces.fmriprep import load_confounds
from nilearn.maskers import NiftiMasker

from boldstream.algorithms.simulation import Jerk
from boldstream.service.inputs.events import read_events
from boldstream.service.protocols.setup import Setup
from boldstream.service.results.export.bids import export
from boldstream.service.results.folder.tables import write_events, write_table
from boldstream.service.results.offline import analyze
from boldstream.service.storage.journal import records
from boldstream.streaming import Event, encode
from tests import scans

STRATEGY = {"strategy": ("motion", "global_signal", "scrub"), "global_signal": "full"}
RELEASED = Path(__file__).parents[2] / "fixtures/format-1/runs"


def exported(source, out):
    export(source, out, "01", None)
    (image,) = out.glob("derivatives/boldstream/sub-01/func/*_desc-preproc_bold.nii.gz")
    return image, pd.read_csv(next(image.parent.glob("*.tsv")), sep="\t")


@pytest.mark.parametrize("run", ["finished", ".active/interrupted"])
def test_nilearn_reads_the_export_of_a_released_run(tmp_path, run):
    image, table = exported(shutil.copytree(RELEASED / run, tmp_path / "run"), tmp_path / "bids")
    confounds, _ = load_confounds(str(image), **STRATEGY)
    assert confounds.shape == (scans.image(image).shape[3], 28) and confounds.notna().all(axis=None)
    if run == "finished":
        then = pd.read_csv(RELEASED / run / "desc-confounds_timeseries.tsv", sep="\t")
        np.testing.assert_allclose(table.global_signal, then.global_signal, rtol=1e-3)
        np.testing.assert_allclose(table.iloc[:, :3], then.iloc[:, :3], atol=0.15)

    mask = scans.image(next(image.parent.glob("*mask.nii.gz"))) > 0
    voxels = scans.image(image)[mask].astype(float)
    np.testing.assert_allclose(table.global_signal, voxels.mean(axis=0), rtol=1e-4)
    spread = np.diff(np.percentile(voxels, [25, 75], axis=1, method="lower"), axis=0)[0] / 1.349
    centred = voxels - voxels.mean(axis=1, keepdims=True)
    lag_1 = np.array([np.correlate(v, v, "full")[len(v)] / (v @ v) for v in centred])
    dvars = np.sqrt((np.diff(voxels) ** 2).mean(axis=0))
    expected = dvars / (np.sqrt(2 * (1 - lag_1)) * spread).mean()
    np.testing.assert_allclose(table.std_dvars[1:], expected, rtol=0.01)
    np.testing.assert_allclose(table.rot_x_derivative1_power2, table.rot_x.diff() ** 2, atol=1e-12)


def test_settling_missing_and_moved_volumes_are_scrubbed(tmp_path):
    volumes = scans.volumes(volumes=50, jerks=(Jerk(30, (1.5, 0, 0)),))
    volumes[0] = replace(volumes[0], slope=1.4 * volumes[0].slope)
    del volumes[20]
    with (tmp_path / records.FILE).open("wb") as file:
        file.write(records.PREAMBLE)
        for volume in volumes:
            _, header, payload = encode(volume)
            file.writelines(records.pack(records.Took(records.Raw(bytes(header))), payload))
    image, table = exported(tmp_path, tmp_path / "bids")
    confounds, kept = load_confounds(str(image), scrub=0, **STRATEGY)
    assert set(range(50)) - set(kept) == {0, 1, 20, 30}  # volume 1 differs much from volume 0
    assert table.non_steady_state_outlier00.tolist() == [1] + [0] * 49
    assert table.std_dvars.median() == pytest.approx(1, abs=0.1)
    mask = next(image.parent.glob("*mask.nii.gz"))
    masker = NiftiMasker(mask, standardize=None)
    assert np.isfinite(masker.fit_transform(image, confounds=confounds, sample_mask=kept)).all()

    analyze(volumes, Setup(), tmp_path / "run", lambda _: None)
    own, also = load_confounds(f"{tmp_path}/run/run_desc-preproc_bold.nii.gz", scrub=0, **STRATEGY)
    np.testing.assert_array_equal(also, kept)
    np.testing.assert_allclose(own.iloc[kept], confounds.iloc[kept], rtol=1e-3, atol=1e-3)


@given(st.text("=+-@'\"a1,", min_size=1))
def test_text_is_no_formula_and_comes_back(tmp_path_factory, name):
    path, events = tmp_path_factory.getbasetemp() / "events.tsv", [Event(-2.5, 1, name, -1)]
    write_events(path, events)
    (row,) = scans.table(path)
    assert row["trial_type"][0] not in "=+-@" and (row["onset"], row["modulation"]) == (
        "-2.5",
        "-1",
    )
    assert read_events(path) == events


def test_headers_are_no_formulas(tmp_path):
    write_table(tmp_path / "t.tsv", ["=a", "b"], [{"=a": "\t=1", "b": -3}])
    assert scans.table(tmp_path / "t.tsv") == [{"'=a": "'\t=1", "b": "-3"}]
