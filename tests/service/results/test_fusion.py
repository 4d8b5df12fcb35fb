"""`fuse`, and head coordinates in `compare`."""

import base64
import io
import re

import nibabel as nib
import numpy as np
import pytest
from nibabel.affines import apply_affine
from PIL import Image

from boldstream.algorithms.errors import InputError
from boldstream.service.results.compare.points import read_points
from boldstream.service.results.fusion import head
from boldstream.service.results.fusion.markers import read_markers
from tests import fusion, scans
from tests.fusion import BLOBS, HEAD_TO_RUN, LANDMARKS, RUN_TO_T1, rigid, table

T1_TO_SPECT = rigid((14, -6, 9), (20, -31, 12))
MARKERS = {"a": (0, 90, -20), "b": (-72, 0, -35), "c": (74, 5, -35), "<d>": (5, -20, 75)}
HOT = (-35, 25, 20)  # in the T1
LPS, MIRROR = np.diag([-1, -1, 1, 1]), np.diag([-1, 1, 1, 1])


@pytest.fixture
def boldstream(capsys, caplog):
    return fusion.command(capsys, caplog)


def phantom(places, hot):
    def ball(centre, radii):
        return 1 / (1 + np.linalg.norm((places - centre) / radii, axis=-1) ** 12)

    spot = np.exp(-((places - HOT) ** 2).sum(axis=-1) / 400)
    return (
        100 * ball((0, 0, 10), (65, 80, 55)) + 60 * ball((0, -40, -25), (45, 35, 30)) + hot * spot
    )


@pytest.fixture
def fuse(boldstream, tmp_path):
    """Both images are oblique. The SPECT is left-handed, and the T1 is stored sagittally."""
    grids = {
        "t1": (
            rigid((5, 0, -8), (0, 0, 0)) @ np.diag([5.0, 5, 5, 1])[:, [1, 2, 0, 3]],
            np.eye(4),
            0,
        ),
        "spect": (rigid((0, 12, 0), (20, -31, 12)) @ np.diag([-5.0, 5, 5, 1]), T1_TO_SPECT, 600),
    }
    for name, (affine, from_t1, hot) in grids.items():
        affine = affine @ rigid((0, 0, 0), (-21, -21, -21))
        voxels = np.moveaxis(np.indices((43, 43, 43)), 0, -1)
        data = phantom(apply_affine(np.linalg.inv(from_t1) @ affine, voxels), hot)
        data[0, 0, 0] = np.nan
        nib.save(nib.Nifti1Image(data.astype("f4"), affine), tmp_path / f"{name}.nii")

    def run(*more, markers=MARKERS, spect=T1_TO_SPECT, t1=None, out="out/fused.nii.gz", status=0):
        if markers:
            table(tmp_path / "spect.tsv", markers, spect), table(tmp_path / "t1.tsv", markers, t1)
        flags = ["--markers", tmp_path / "spect.tsv", "--onto-markers", tmp_path / "t1.tsv"]
        flags += ["--onto", tmp_path / "t1.nii", "--out", tmp_path / out]
        return boldstream("fuse", tmp_path / "spect.nii", *flags, *more, status=status)

    return run


@pytest.fixture
def registered(monkeypatch):
    """The run's registration to a T1 takes seconds, and has its own tests."""
    monkeypatch.setattr(head, "coregister", lambda *_: (RUN_TO_T1, 1.0))


def test_fuse_resamples_and_draws_each_thing_on_its_side(fuse, registered, tmp_path):
    blob = (40, -8, 8)
    said = fuse("--run", fusion.run_with(tmp_path / "run", [blob]))
    assert "marker <d>: residual 0.00 mm" in said
    assert "warning" not in said.lower() and "plane" not in said
    fused, t1 = nib.load(tmp_path / "out/fused.nii.gz"), nib.load(tmp_path / "t1.nii")
    np.testing.assert_allclose(fused.affine, t1.affine, atol=1e-4)
    truth = phantom(apply_affine(t1.affine, np.moveaxis(np.indices(t1.shape), 0, -1)), 600)
    assert np.abs(fused.get_fdata() - truth).max() < 0.07 * truth.max()

    page = (tmp_path / "out/fused_overlay.html").read_text("utf-8")
    assert "&lt;d&gt;" in page and "<d>" not in page
    axial, coronal = re.findall(r'base64,([^"]+)', page)
    for picture in (axial, coronal):
        pixels = np.asarray(Image.open(io.BytesIO(base64.b64decode(picture)))).astype(int)
        red, green, blue = np.moveaxis(pixels, -1, 0)
        across = (6 * np.arange(red.shape[1]) / red.shape[1] % 1) * np.ones_like(red)
        hot, outline = (green > blue + 80), (blue > red + 200)
        assert 0.2 < across[hot].mean() < 0.35
        # The outline is 49 mm to the right in the T1, and 40 mm in the run.
        ratio = (across[outline].mean() - 0.5) / (across[hot].mean() - 0.5)
        assert ratio == pytest.approx(apply_affine(RUN_TO_T1, blob)[0] / HOT[0], abs=0.12)


THREE = {name: MARKERS[name] for name in "abc"}


@pytest.mark.parametrize(
    ("change", "words"),
    [
        ({"spect": MIRROR @ T1_TO_SPECT}, "mirror"),
        ({"spect": LPS @ T1_TO_SPECT}, "LPS"),
        ({"t1": LPS}, "LPS"),
        ({"spect": LPS @ T1_TO_SPECT, "t1": LPS}, "are in LPS"),
        ({"markers": THREE, "t1": MIRROR}, "is mirrored"),
        ({"markers": LANDMARKS, "t1": MIRROR}, "'lpa' lies to the right"),
        (dict.fromkeys(("spect", "t1"), np.diag([0.1, 0.1, 0.1, 1])), "unit"),
        (dict.fromkeys(("spect", "t1"), np.diag([1e-3, 1e-3, 1e-3, 1])), "metres"),
        ({"t1": rigid((0, 0, 0), (128, 128, 128))}, "voxel numbers"),
        ({"out": "spect.nii"}, "overwrite"),
        ({"out": "out/../spect.nii"}, "overwrite"),
        ({"out": "fused.png"}, "must end in .nii"),
        ({"out": "spect.Nii"}, "must end in .nii"),
    ],
)
def test_fuse_refuses_and_writes_nothing(fuse, change, words, tmp_path):
    before = (tmp_path / "spect.nii").read_bytes()
    assert words in fuse(**change, status=2)
    assert not (tmp_path / "out").exists() and (tmp_path / "spect.nii").read_bytes() == before


def test_fuse_reads_saved_tables_and_says_what_it_cannot_know(fuse, tmp_path):
    table(tmp_path / "spect.tsv", LANDMARKS, T1_TO_SPECT)
    text = "Markers\r\n\r\nZ;Name;X;Y\r\n0;RPA;80,0;0\r\n;;;\r\n0;Na;0;112\r\n0;left ear;-68;0\r\n"
    (tmp_path / "t1.tsv").write_text(text, encoding="utf-16")
    said = fuse(markers=None)
    assert "cannot show a mirrored" in said and "'nasion' is 9.3 mm off" in said
    (tmp_path / "t1.tsv").write_text("# CoordinateSystem = LPS\n" + text)
    assert "says that it is in LPS" in fuse(markers=None, status=2)


def test_the_overlay_says_that_an_image_has_no_orientation(fuse, tmp_path):
    # Such an image is read as centred, with x growing to the left.
    places = 5 * (np.moveaxis(np.indices((43, 43, 43)), 0, -1) - 21) * (-1, 1, 1)
    bare = nib.Nifti1Image(phantom(places, 0).astype("f4"), None)
    bare.header.set_zooms((5, 5, 5))
    nib.save(bare, tmp_path / "t1.nii")
    fuse()
    assert "t1.nii has no orientation" in (tmp_path / "out/fused_overlay.html").read_text("utf-8")


@pytest.mark.parametrize(
    "text",
    [
        "ID,Marker,x,y,z\n1,a,-40,5,70",
        "name,x,y,z,x_mm,y_mm,z_mm\na,3,8,9,-40,5,70",
        "name,x_mm,y_mm,z_mm,Z\na,-40,5,70,6.2",
        "Matrix 64 x 64\nFiducial;X (mm);Y (mm);Z (mm)\na;-40;5;70",
        "From LPS to RAS\nname,x [mm],y [mm],z [mm]\na,-40,5,70",
    ],
)
def test_the_right_columns_are_read(text, tmp_path):
    (path := tmp_path / "p.csv").write_text(text)
    markers = read_markers(path)
    for names, places in (read_points(path), (markers.names, markers.places)):
        assert (names, places.tolist()) == (["a"], [[-40, 5, 70]])


@pytest.mark.parametrize("title", ["# CoordinateSystem = 1", "points_lps", "Space: LPS+"])
def test_points_that_say_lps_are_refused(title, tmp_path):
    (tmp_path / "p.csv").write_text(f"{title}\nx,y,z\n40,5,70")
    with pytest.raises(InputError, match="says that it is in LPS"):
        read_points(tmp_path / "p.csv")


def in_frame(frame):
    """From the run's world to head coordinates, as MNE defines them."""
    import mne.transforms

    to_head = np.linalg.inv(HEAD_TO_RUN)
    if frame == "ctf":
        from mne.io.ctf.trans import _make_transform_card

        nasion, left, right = np.array(list(LANDMARKS.values()), float)
        # MNE's matrix leads from Neuromag's frame to that of the points given, here CTF's.
        half, far = np.linalg.norm(right - left) / 2, nasion - (left + right) / 2
        along = (left - right) @ far / 2 / np.linalg.norm(far)
        ear = np.array([along, np.sqrt(half**2 - along**2), 0])
        points = ear, np.array([np.linalg.norm(far), 0, 0]), -ear
        return _make_transform_card("head", "ctf_head", *points)["trans"] @ to_head
    places = apply_affine(HEAD_TO_RUN, list(LANDMARKS.values()))
    return mne.transforms.get_ras_to_neuromag_trans(*places)


@pytest.mark.parametrize("frame", ["neuromag", "ctf", "head"])
def test_points_come_in_and_centroids_go_out(frame, boldstream, registered, tmp_path):
    run, to_head = fusion.run_with(tmp_path / "run"), in_frame(frame)
    nib.save(
        nib.Nifti1Image(
            np.ones((9, 9, 9), "f4"), np.diag([30, 30, 30, 1]) - 120 * np.eye(4, k=3)[[0, 0, 0, 3]]
        ),
        tmp_path / "t1.nii",
    )
    points, flags = {"N20m": np.add(BLOBS[0], (0, 3, 4))}, ["--frame", frame.upper()]
    if frame == "head":
        to_head, flags = rigid((10, 0, 140), (5, 5, 5)) @ to_head, []
        points |= {name: apply_affine(HEAD_TO_RUN, place) for name, place in LANDMARKS.items()}
    flags += ["--points", table(tmp_path / "p.tsv", points, to_head), "--t1", tmp_path / "t1.nii"]
    flags += ["--landmarks", table(tmp_path / "l.tsv", LANDMARKS, RUN_TO_T1 @ HEAD_TO_RUN)]
    assert "point N20m: 5.0 mm" in boldstream("compare", run, *flags, "--out", tmp_path)
    (point,) = scans.table(tmp_path / "contrast-tapping_points.tsv")
    assert [float(point[axis]) for axis in "xyz"] == pytest.approx(points["N20m"], abs=1e-3)
    rows = scans.table(tmp_path / f"contrast-tapping_space-{frame}_centroids.tsv")
    found = sorted([float(row[axis]) for axis in "xyz"] for row in rows)
    np.testing.assert_allclose(found, sorted(apply_affine(to_head, BLOBS).tolist()), atol=1e-3)


POINT, SWAPPED = (
    {"p": (-40, 5, 70)},
    dict(zip(("nasion", "rpa", "lpa"), LANDMARKS.values(), strict=True)),
)


@pytest.mark.parametrize(
    ("points", "landmarks", "frame", "words"),
    [
        (POINT, HEAD_TO_RUN, None, "--frame neuromag"),
        ({"p": (-4, 0.5, 7)}, HEAD_TO_RUN, "ctf", "cm or metres"),
        ({"p": (200, 0, 200)}, HEAD_TO_RUN, "ctf", "outside the head"),
        (POINT | SWAPPED, HEAD_TO_RUN, None, "mirrored"),
        (POINT | LANDMARKS, HEAD_TO_RUN, "ctf", "not in the ctf frame"),
        (POINT, LPS @ HEAD_TO_RUN, "ctf", "LPS"),
        (POINT, np.diag([0.1, 0.1, 0.1, 1]), "ctf", "not mm"),
        (POINT, rigid((0, 0, 0), (90, 120, 60)), "ctf", "does not lie above"),
    ],
)
def test_head_coordinates_that_are_refused(points, landmarks, frame, words, boldstream, tmp_path):
    flags = ["--points", table(tmp_path / "p.tsv", points), *(["--frame", frame] if frame else [])]
    flags += ["--landmarks", table(tmp_path / "l.tsv", LANDMARKS, landmarks), "--out", tmp_path]
    assert words in boldstream("compare", fusion.run_with(tmp_path / "run"), *flags, status=2)


def test_rows_that_are_named_like_landmarks(boldstream, tmp_path):
    run, points = fusion.run_with(tmp_path / "run"), tmp_path / "p.tsv"
    given = "compare", run, "--points", points, "--out", tmp_path
    table(points, POINT | LANDMARKS)
    assert "give --landmarks" in boldstream(*given)
    table(points, {"NA": BLOBS[0]}, np.linalg.inv(HEAD_TO_RUN))
    flags = "--frame", "neuromag", "--landmarks", table(tmp_path / "l.tsv", LANDMARKS, HEAD_TO_RUN)
    assert "point NA: 0.0 mm" in boldstream(*given, *flags)


def test_compare_keeps_its_points(boldstream, tmp_path):
    points = table(tmp_path / "contrast-tapping_points.tsv", POINT)
    flags = ["--points", points, "--out", tmp_path / "new/.."]
    assert "overwrite" in boldstream("compare", fusion.run_with(tmp_path / "r"), *flags, status=2)
