from contextlib import suppress

import pytest
from hypothesis import given
from hypothesis import strategies as st

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.contrasts import ALL, parse_contrast

NAMES = ["face", "face-left", "Auditory/Right", "parametric gain", "2back", "if", "1", "2", "naïve"]


@pytest.mark.parametrize(
    ("expression", "weights"),
    [
        ("face - house", {"face": 1, "house": -1}),
        ("face-house", {"face": 1, "house": -1}),
        ("-(face + naïve)/2 + 1e-1*if", {"face": -0.5, "naïve": -0.5, "if": 0.1}),
        ("face-left - face", {"face-left": 1, "face": -1}),
        ("Auditory/Right - parametric gain", {"Auditory/Right": 1, "parametric gain": -1}),
        ("2*2back - 'a b'", {"2back": 2, "a b": -1}),
        ("2 - 1", {"2": 1, "1": -1}),
        ("(face + 1) / 2", {"face": 0.5, "1": 0.5}),
        ("face - task", {"face": 1, ALL: -1}),
    ],
)
def test_expressions(expression, weights):
    contrast = parse_contrast("x", expression, NAMES)
    assert (contrast.rows, contrast.is_f) == ((weights,), False)


def test_f_contrasts():
    assert parse_contrast("x", "a; b - c;").rows == ({"a": 1}, {"b": 1, "c": -1})
    assert parse_contrast("x", "a; b").is_f
    assert parse_contrast("x", "F: a").is_f


@pytest.mark.parametrize(
    "expression", ["", "a - a", "a * b", "a + 1", "a /0", "3", "print(a)", "a > b", "1e999 * a"]
)
def test_what_is_no_contrast_is_refused(expression):
    with pytest.raises(InputError, match="contrast 'x'"):
        parse_contrast("x", expression)


def test_an_unknown_condition_gets_a_suggestion():
    with pytest.raises(InputError, match="unknown condition 'Faces': did you mean 'face'"):
        parse_contrast("x", "Faces - if", NAMES).check(NAMES)


@given(st.text("ab_01 +-*/();'\".F:\n\0e", max_size=20))
def test_any_text_is_read_or_refused(expression):
    with suppress(InputError):
        assert all(parse_contrast("x", expression, ["a", "1"]).rows)
