import numpy as np
import pytest
from hypothesis import given
from hypothesis import strategies as st
from nibabel.affines import apply_affine
from scipy.spatial.transform import Rotation

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.fusion.markers import MarkerSet, fit_markers, marker_key
from boldstream.algorithms.fusion.sides import check_named_sides
from tests.fusion import rigid

PLACES = np.array([(0, 95, 0), (-72, 0, 0), (75, 0, 0), (5, 10, 120), (-10, -90, 30.0)])
NAMES = list("abcde")
ANGLES, SHIFTS = (st.tuples(*[st.floats(-most, most)] * 3) for most in (180, 300))


def fit(source, target, names=NAMES):
    return fit_markers(
        MarkerSet("one", NAMES[: len(source)], source),
        MarkerSet("two", names[: len(target)], target),
    )


@given(ANGLES, SHIFTS, st.integers(3, 5), st.randoms())
def test_any_move_is_recovered_whatever_the_order(degrees, shift, count, random):
    truth, order = rigid(degrees, shift), random.sample(range(count), count)
    found = fit(
        PLACES[:count], apply_affine(truth, PLACES[order]), [NAMES[n].upper() for n in order]
    )
    np.testing.assert_allclose(found.matrix, truth, atol=1e-8)


@given(ANGLES, SHIFTS, st.integers(0, 2), st.integers(4, 5))
def test_any_mirror_image_is_refused(degrees, shift, axis, count):
    mirrored = PLACES[:count] * np.where(np.arange(3) == axis, -1, 1)
    with pytest.raises(InputError, match="mirror"):
        fit(PLACES[:count], apply_affine(rigid(degrees, shift), mirrored))


def test_noisy_markers_get_scipys_fit_and_flat_ones_are_not_taken_for_mirrored():
    random = np.random.default_rng(0)
    for places in [PLACES, PLACES[[0, 1, 2, 4]] * (1, 1, 0)] * 50:
        source, target = places + random.normal(0, 1.5, (2, *places.shape))
        found = fit(source, target := apply_affine(rigid((20, 5, -9), (3, 4, 5)), target))
        turn, root = Rotation.align_vectors(target - target.mean(0), source - source.mean(0))
        np.testing.assert_allclose(found.matrix[:3, :3], turn.as_matrix(), atol=1e-9)
        assert np.linalg.norm(found.residuals) == pytest.approx(root)


@pytest.mark.parametrize(
    ("target", "names", "words"),
    [
        (PLACES[:2], NAMES, "at least 3"),
        (np.arange(5)[:, None] * (20, 30, 10) + PLACES / 200, NAMES, "in a line"),
        (np.ones((5, 3)), NAMES, "in a line"),
        (PLACES, list("abcdx"), "only one has 'e'; only two has 'x'"),
        (PLACES, list("abcdA"), "twice"),
        (PLACES / 10, NAMES, "cm"),
        (PLACES / 1000, NAMES, "metres"),
        (PLACES / 2, NAMES, "voxels"),
        (PLACES, list("bacde"), "swapped"),
    ],
)
def test_sets_that_cannot_be_fitted(target, names, words):
    with pytest.raises(InputError, match=words):
        fit(PLACES, target, names)


def test_spellings_of_a_name():
    same = ("LPA", "Left_Ear", "LeftEar", "leftear", "preauricular (L)", "Left pre-auricular point")
    assert {marker_key(name) for name in same} == {"left ear"}
    different = ("rpa", "m1", "m2", "m11", "+", "-", "ö", "左", "left", "left 1")
    assert len({marker_key(name) for name in (*different, "lpa")}) == len(different) + 1


@pytest.mark.parametrize("signs", [(-1, 1, 1), (-1, -1, 1), (1, -1, 1)])
def test_names_show_a_flip_of_three_markers(signs):
    names, places = ["Nz", "LPA", "RPA"], apply_affine(rigid((25, 20, -30), (0, 0, 0)), PLACES[:3])
    check_named_sides(MarkerSet("f", names, places))
    with pytest.raises(InputError, match="mirrored"):
        check_named_sides(MarkerSet("f", names, places * signs))
