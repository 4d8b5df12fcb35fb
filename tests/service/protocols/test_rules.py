import contextlib

import pytest
from hypothesis import given
from hypothesis import strategies as st

from boldstream.algorithms.errors import InputError
from boldstream.service.pipeline.advice.adviser import Trigger
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.rules.conditions import Condition
from boldstream.service.protocols.rules.rule import DEFAULTS, Rule, check_rules

COMPARISONS = st.builds(
    "{} {} {}".format, st.sampled_from("ab"), st.sampled_from(["<", ">=", "=="]), st.integers(-2, 2)
)
EXPRESSIONS = st.recursive(
    COMPARISONS,
    lambda inner: (
        st.builds("({} {} {})".format, inner, st.sampled_from(["and", "or"]), inner)
        | inner.map("(not {})".format)
    ),
    max_leaves=6,
)


@given(EXPRESSIONS, st.integers(-2, 2), st.integers(-2, 2))
def test_conditions_mean_what_they_do_in_python(text, a, b):
    assert Condition(text)({("a",): a, ("b",): b}) == eval(text, {"a": a, "b": b})


def test_an_unknown_figure_holds_neither_way():
    assert not Condition("a > 1")({}) and not Condition("not a > 1")({})
    assert Condition("a > 1 or b['x y'] < 0")({("b", "x y"): -1})


@pytest.mark.parametrize("text", ["open('x') > 1", "a", "a > 'b'", "a ** 9 > 1", "a in b", ""])
def test_nothing_else_is_a_condition(text):
    with pytest.raises(InputError, match="cannot read"):
        Condition(text)


@given(st.text("ab<>=()[]'. 019notandr\0-", max_size=30))
def test_any_text_is_a_condition_or_a_refusal(text):
    with contextlib.suppress(InputError):
        assert Condition(text)({}) in (True, False)


@pytest.mark.parametrize(
    ("settings", "fired"),
    [
        ({}, [1, 4, 8, 11]),
        ({"for_volumes": 3}, [6]),
        ({"clear": "a < 1"}, [1, 11]),
        ({"cooldown_s": 8}, [1, 5, 11]),
        ({"once": True}, [1]),
    ],
)
def test_persistence_hysteresis_and_cool_down(settings, fired):
    trigger, values = Trigger(Rule("a > 2", **settings)), [0, 3, 3, 2, 3, 3, 3, 2, 3, 0, 0, 3]
    assert [i for i, a in enumerate(values) if trigger.fires({("a",): a}, 2 * i)] == fired


def test_the_defaults_name_only_real_figures():
    check_rules(DEFAULTS, ["task"], [])
    with pytest.raises(InputError, match="unknown variable"):
        check_rules({"x": Rule("drift_mm > 1", message="{drift}")}, ["task"], [])


@pytest.mark.parametrize(
    ("line", "cause"),
    [
        ('when = "drift > 1"', "line 2: triggers.x.when: .*did you mean 'drift_mm'"),
        ('when = "confirmed.face > 1"', "unknown contrast 'face'"),
        ('when = "regions.v1.z > 1"', "unknown region 'v1'"),
        ('when = "provisional > 1"', "no error control"),
        ('action = "stop"', "needs `when`"),
    ],
)
def test_a_wrong_rule_is_refused_with_its_line(tmp_path, line, cause):
    (tmp_path / "p.toml").write_text(f"[triggers.x]\n{line}\n")
    with pytest.raises(InputError, match=cause):
        load_setup(tmp_path / "p.toml")
