"""Names and sides, from a protocol to a saved run."""

import json

import nibabel as nib
import numpy as np
import pytest
from msgspec.structs import replace
from nilearn import datasets

from boldstream.algorithms.clustering.regions import find_regions
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.resampling import Image, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion import brain_mask
from boldstream.algorithms.motion.rigid import rigid_matrix
from boldstream.service.inputs.recording import open_recording
from boldstream.service.pipeline.analysis import listed_regions
from boldstream.service.pipeline.anatomy import standard
from boldstream.service.pipeline.anatomy.coregistration import coregistration_job
from boldstream.service.pipeline.anatomy.names import Parcellation
from boldstream.service.pipeline.anatomy.subject import Subject
from boldstream.service.protocols import structures
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.setup import Setup
from boldstream.service.protocols.structures import ATLAS, atlas_names, atlas_region
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.results.offline import analyze
from boldstream.streaming import Alert, Map, RunEnd
from tests import heads, scans
from tests.service.session.desk import Desk

HAND = """
regions.hand = { atlas = "Left Postcentral Gyrus" }
detection = { expect = "hand", search = "hand" }
anatomy.wait_s = 6
triggers.done = { when = "minutes > 1", action = "stop" }
"""


def setup_of(folder, text):
    (folder / "p.toml").write_text(text)
    return load_setup(folder / "p.toml").overridden(scans.EVENTS)


def template_map(*spheres):
    """A map in the template's space with these spheres confirmed, and its parcellation."""
    grid = standard.tissues().brain
    lattice = Lattice(grid.data > 0.5)
    places = moved(grid.affine, lattice.coordinates(np.arange(lattice.count)))
    z = np.max([4 + r - np.linalg.norm(places - at, axis=1) for at, r in spheres], axis=0)
    z = z.clip(0).astype(np.float32)
    found = find_regions(lattice, z > 4, z, grid.affine)
    tiers = Map.pack_tiers(provisional=z > 4, confirmed=z > 4)
    inside = np.packbits(lattice.mask.ravel("F"))
    regions = listed_regions(found, "confirmed", grid.affine, None)
    return (
        Map("run", 0, "task", grid.shape, grid.affine, inside, z, tiers, regions=regions),
        Parcellation.of(Image(lattice.mask, grid.affine), lambda p: p, np.eye(4), "epi"),
    )


def label(*spheres):
    found, parcellation = template_map(*spheres)
    return parcellation.named(found).regions[0].label


def test_our_list_is_in_the_order_of_the_atlas_and_its_left_is_left():
    path = structures.atlas_file()
    rows = [line.split(",") for line in path.with_name("atlas-desikankilliany.csv").open()][1:]
    image = nib.load(path)
    numbers = np.asarray(image.dataobj)
    for number, name, side, _ in rows:
        ours = ATLAS[int(number) - 1 - 41 * (int(number) > 41)].replace(" ", "")
        assert ours.startswith(name.removesuffix("proper").removesuffix("area")) or "sts" in name
        x = moved(image.affine, np.argwhere(numbers[::3, ::3, ::3] == int(number)) * 3.0)[:, 0]
        assert side == "B" or (x.mean() < 0) == (side == "L")


def test_the_cerebellum_is_where_another_atlas_has_it():
    spheres = datasets.fetch_coords_seitzman_2018()
    found = standard.atlas().at(np.array(spheres.rois, float), order=0) == structures.CEREBELLUM
    theirs = np.array(spheres.regions) == "cerebellum"
    assert theirs.sum() > 20 and found[theirs].mean() > 0.95 and found[~theirs].mean() < 0.02


@pytest.mark.parametrize(
    ("place", "name"),
    [
        ((-36, -16, 64), "left precentral gyrus"),
        ((40, -52, -18), "right fusiform gyrus"),
        ((-52, 14, 14), "left pars opercularis"),
        ((24, -4, -20), "right amygdala"),
        ((22, -52, -26), "right cerebellum"),
        ((0, 10, 56), "midline superior frontal gyrus"),
    ],
)
def test_well_known_places(place, name):
    assert label((place, 4)) == name


def test_a_region_on_both_sides_or_in_two_gyri_says_so():
    both = label(((-10, -84, 4), 20), ((14, -84, 4), 16))
    assert both.startswith("left") and "right" in both and both.endswith("others")
    central = label(((-40, -22, 54), 9)).split("; ")
    assert sorted(central) == ["left postcentral gyrus", "left precentral gyrus"]


def test_each_pair_has_its_own_side_and_the_cerebellum_does_not_cancel_the_cortex():
    found, parcellation = template_map(((-36, -16, 62), 9), ((22, -54, -32), 9))
    indices = {each.region: each.index for each in parcellation.laterality(found)}
    assert indices["whole brain"] == indices["precentral gyrus"] == 1 == -indices["cerebellum"]


def test_names_in_a_protocol(tmp_path):
    assert all(atlas_region(name) for name in atlas_names())
    wanted = [ATLAS.index("precentral gyrus") + 1], -1
    assert atlas_region("LEFT_precentral") == atlas_region(" Precentral gyrus  left") == wanted
    for typed in ("left precentrl gyrus", "lft precentral gyrus"):
        with pytest.raises(InputError, match="did you mean 'left precentral gyrus'"):
            setup_of(tmp_path, f'regions.a.atlas = "{typed}"')
    for typed in ('""', '"left"', "17"):
        with pytest.raises(InputError, match="atlas"):
            setup_of(tmp_path, f"regions.a.atlas = {typed}")


def test_without_the_extra_a_run_has_no_names_and_a_protocol_gets_the_command(
    tmp_path, monkeypatch
):
    monkeypatch.setattr(structures, "find_spec", lambda _: None)
    with pytest.raises(InputError, match=r'pip install ".\[anatomy\]"'):
        setup_of(tmp_path, HAND)
    shown = []
    summary = analyze(heads.volumes(), Setup(events=scans.EVENTS), tmp_path / "o", shown.append)
    assert summary.contrasts["task"].regions[0].label is None and summary.laterality["task"] > 0.8
    assert "anatomy" not in [alert.rule for alert in scans.only(shown, Alert)]


def test_a_live_run_of_a_shifted_head_is_named_and_read_back(tmp_path):
    # The spot is on the head's left, but on the scanner's right.
    move = rigid_matrix(np.array([70, 0, 0, 0, 0.1, 0.25]), np.zeros(3))
    volumes = [replace(each, affine=move @ each.affine) for each in heads.volumes()]
    desk = Desk(tmp_path / "runs", default=setup_of(tmp_path, HAND))
    desk.send(*volumes[:5])
    (live_run,) = desk.session.runs.open.values()
    live_run.run.template_fit.result()  # on a busy machine, the background's low priority is slow
    desk.wait_for(live_run.run.coregistration.done)
    desk.send(*volumes[5:], RunEnd("run"))
    desk.finish()
    live = scans.only(desk.out, Map)[-1].regions[0]
    assert live.peak_mm[0] > 0 and "left postcentral gyrus" in live.label
    assert desk.alerts("done") and not desk.alerts("anatomy")

    (folder,) = desk.data.saved()
    assert scans.table(folder / "contrast-task_regions.tsv")[0]["label"] == live.label
    assert json.loads((folder / "run.json").read_text())["laterality"]["task"] > 0.8
    assert live.label in (folder / "report.html").read_text()
    saved = read_snapshot(folder)
    bare = replace(saved.maps["task"], regions=[replace(live, label=None)])
    assert saved.parcellation.named(bare).regions == [live]
    assert saved.parcellation.laterality(bare)[0].side == "left"


def test_a_slab_gets_an_alert_and_no_names_and_is_never_told_to_stop(tmp_path):
    desk = Desk(tmp_path / "runs", default=setup_of(tmp_path, HAND))
    desk.send(*scans.volumes()[:5])
    assert "too thin" in desk.wait_for(lambda: desk.alerts("anatomy"))[0].message
    desk.send(*scans.volumes()[5:], RunEnd("run"))
    desk.finish()
    assert "stop" not in [alert.action for alert in scans.only(desk.out, Alert)]
    (folder,) = desk.data.saved()
    assert {row["label"] for row in scans.table(folder / "contrast-task_regions.tsv")} == {"n/a"}
    assert json.loads((folder / "run.json").read_text())["laterality"]["task"] > 0.8


@pytest.mark.long
def test_a_slab_is_named_through_the_t1():
    first = heads.volumes()[0]
    slab = Image(
        first.as_float32()[:, :, 26:36],
        first.affine @ (np.eye(4) + 26 * np.outer(*np.eye(4)[2:])),
    )
    brain = brain_mask(slab.data, slab.affine)
    found = coregistration_job(Setup(), slab, brain, lambda: Subject(heads.t1()))().parcellation
    hand = Image(found.region("left postcentral gyrus"), slab.affine).places()
    assert found.source == "t1"
    assert np.linalg.norm(hand - moved(heads.TO_EPI, np.array(heads.SPOT)), axis=1).min() < 4


@pytest.mark.long
def test_both_hands_are_named_in_a_real_run(data, tmp_path):
    setup = load_setup(events=[data / "task-motor/events.tsv"])
    volumes = open_recording(data / "task-motor/bold.nii.gz").volumes("motor")
    found = analyze(volumes, setup, tmp_path, lambda _: None).contrasts["task"]
    for side, sign in (("left", -1), ("right", 1)):
        names = (f"{side} precentral", f"{side} postcentral")
        own = [r for r in found.regions if r.tier == "confirmed" and r.label.startswith(names)]
        assert own and all(sign * region.peak_mm[0] > 20 for region in own)
    assert found.whole_brain.side not in ("left", "right")
