import json

import nibabel as nib
import numpy as np
import pandas as pd
import pytest
from nilearn.glm.first_level import FirstLevelModel
from scipy import stats

from boldstream.service.results.folder.reader import read_alerts, read_snapshot
from boldstream.streaming import Map
from tests import scans
from tests.end_to_end.harness import Service, boldstream, until


@pytest.fixture(scope="module")
def visual(data):
    return data / "task-visual" / "bold.nii.gz", data / "task-visual" / "events.tsv"


@pytest.fixture(scope="module")
def analyzed(visual, tmp_path_factory):
    out = tmp_path_factory.mktemp("analyzed")
    done = boldstream("analyze", visual[0], "--events", visual[1], "--out", out)
    assert "156/156" in done.stderr
    return out


def test_a_replay_gives_a_map_for_every_volume_and_the_numbers_of_analyze(
    visual, analyzed, tmp_path
):
    with Service(tmp_path) as service, service.client() as client:
        boldstream("replay", visual[0], "--events", visual[1], "--to", service.input, "--speed", 0)
        maps = scans.only(until(client), Map)
    assert [m.index for m in maps] == list(range(156))
    rows = scans.table(analyzed / "desc-live_timeseries.tsv")
    assert [(m.confirmed, m.provisional) for m in maps] == [
        (int(row["confirmed_task"]), int(row["provisional_task"])) for row in rows
    ]
    z = "contrast-task_stat-z_statmap.nii.gz"
    np.testing.assert_array_equal(maps[-1].z, scans.image(analyzed / z))
    for name in (z, "contrast-task_regions.tsv", "desc-confounds_timeseries.tsv"):
        assert (service.runs / "task-visual" / name).read_bytes() == (analyzed / name).read_bytes()

    brain = np.argwhere(scans.image(analyzed / "desc-brain_mask.nii.gz"))
    back = np.quantile(nib.affines.apply_affine(maps[0].affine, brain)[:, 1], 0.25)
    for found, least in ((maps[60], 100), (maps[-1], 1500)):
        assert found.confirmed >= least
        assert found.regions[0].tier == "confirmed"
        assert found.regions[0].centroid_mm[1] < back


@pytest.mark.filterwarnings("ignore")
def test_the_final_map_agrees_with_nilearn(visual, analyzed):
    """nilearn gets the raw scan, resliced by SciPy with our motion estimates."""
    from scipy import ndimage
    from scipy.spatial.transform import Rotation

    bold, mask = nib.load(visual[0]), nib.load(analyzed / "desc-brain_mask.nii.gz")
    motion = pd.read_csv(analyzed / "desc-confounds_timeseries.tsv", sep="\t").iloc[:, :6]
    centre = nib.affines.apply_affine(bold.affine, (np.array(bold.shape[:3]) - 1) / 2)
    series = bold.get_fdata(dtype=np.float32)
    for index, row in enumerate(motion.to_numpy()):
        turn = Rotation.from_euler("XYZ", row[3:]).as_matrix()
        world = nib.affines.from_matvec(turn, centre - turn @ centre + row[:3])
        voxels = np.linalg.solve(bold.affine, world @ bold.affine)
        series[..., index] = ndimage.affine_transform(series[..., index], voxels, order=1)
    events = pd.read_csv(visual[1], sep="\t")
    model = FirstLevelModel(2.0, 0.5, "spm", high_pass=1 / 128, mask_img=mask, noise_model="ar1")
    model.fit(nib.Nifti1Image(series, bold.affine), events, motion)
    theirs = model.compute_contrast(" + ".join(set(events.trial_type))).get_fdata()
    ours = nib.load(analyzed / "contrast-task_stat-z_statmap.nii.gz")
    np.testing.assert_allclose(ours.affine, bold.affine, atol=1e-4)
    inside = mask.get_fdata() > 0
    r = np.corrcoef(ours.get_fdata()[inside], theirs[inside])[0, 1]
    print(f"correlation with nilearn: {r:.3f}")
    assert r >= 0.95


def test_the_strong_regions_have_small_corrected_p(analyzed):
    regions = json.loads((analyzed / "run.json").read_text())["contrasts"]["task"]["regions"]
    assert regions[0]["p_corrected"] == 1 / 1001
    assert 1 < regions[0]["percent_change"] < 5
    assert max(region["p_corrected"] for region in regions) > 0.1


def test_the_visual_run_is_confirmed_stays_so_and_can_stop(analyzed):
    rows = scans.table(analyzed / "desc-live_timeseries.tsv")
    counts = np.array([int(row["confirmed_task"]) for row in rows])
    assert np.flatnonzero(counts)[0] <= 31 and (counts >= 0.7 * np.maximum.accumulate(counts)).all()
    alerts = {alert.rule: alert.index for alert in read_alerts(analyzed)}
    assert "global_effect" not in alerts and alerts["evidence"] <= 120
    assert counts[alerts["evidence"]] >= 0.6 * counts[-1]
    brain, confirmed, ruled_out = (
        scans.image(analyzed / f"{name}_mask.nii.gz") > 0
        for name in ("desc-brain", "contrast-task_desc-confirmed", "contrast-task_desc-ruledout")
    )
    assert ruled_out[brain].mean() > 0.3 and not ruled_out[confirmed | ~brain].any()
    np.testing.assert_array_equal(read_snapshot(analyzed).maps["task"].ruled_out_mask, ruled_out)


@pytest.mark.long
@pytest.mark.parametrize(("name", "first", "share"), [("motor", 45, 0.595), ("faces", 55, 0.9)])
def test_other_peoples_maps_are_early_and_complete(data, tmp_path, name, first, share):
    folder = data / f"task-{name}"
    boldstream(
        "analyze", folder / "bold.nii.gz", "--events", folder / "events.tsv", "--out", tmp_path
    )
    run, z = read_snapshot(tmp_path), scans.image(folder / "offline_z.nii.gz")
    offline = z > stats.norm.isf(0.05 / np.count_nonzero(z))
    assert next(row.quality.index for row in run.rows if row.tiers["task"][0]) <= first
    assert run.maps["task"].confirmed_mask[offline].mean() >= share
    # The right motor cortex responds in only some of the blocks, and is the last to be confirmed.
    assert all(alert.index >= 101 for alert in run.alerts if alert.action == "stop")
