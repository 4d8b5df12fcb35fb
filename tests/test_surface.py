"""What was released keeps working, and everything public is documented."""

import ast
import inspect
import json
import re
from collections import defaultdict
from pathlib import Path

import pytest

from boldstream.streaming import Sender, Volume
from tests import surface

RECORDS = sorted((Path(__file__).parent / "fixtures").glob("surface-*.json"))
RELEASED = json.loads(RECORDS[0].read_text("utf-8"))


@pytest.mark.parametrize("record", RECORDS, ids=lambda path: path.stem)
def test_the_released_surface_is_whole(record):
    assert surface.breaks(json.loads(record.read_text("utf-8")), surface.describe()) == []


@pytest.mark.parametrize(
    "name",
    [
        "python boldstream.streaming.Map.confirmed_mask",
        "command boldstream analyze --events",
        "route POST /api/runs/{id}/end",
        "route WebSocketRoute /ws",
        "message quality dvars",
        "setting Protocol quality usable_fd_mm",
        "setting Config sources",
        "metric boldstream_tsnr",
        "journal took",
    ],
)
def test_a_removal_is_noticed(name):
    present = {key: value for key, value in RELEASED.items() if key != name}
    assert surface.breaks(RELEASED, present) == [f"{name} is gone"]


@pytest.mark.parametrize(
    ("changed", "allowed"),
    [
        (lambda a, b=1, *, c=2: 0, True),
        (lambda a, b=1, d=3, *, e=4, c=2: 0, True),
        (lambda a=0, b=1, c=2: 0, True),
        (lambda a, *, c=2: 0, False),
        (lambda x, b=1, *, c=2: 0, False),
        (lambda b=1, a=0, *, c=2: 0, False),
        (lambda a, d=3, b=1, *, c=2: 0, False),
        (lambda a, b=5, *, c=2: 0, False),
        (lambda a, b, *, c=2: 0, False),
        (lambda a, *, b=1, c=2: 0, False),
        (lambda a, /, b=1, *, c=2: 0, False),
        (lambda a, b=1, *, c=2, d: 0, False),
    ],
)
def test_only_harmless_changes_of_a_signature_pass(changed, allowed):
    before = {"f": surface.parameters(lambda a, b=1, *, c=2: 0)}
    assert (not surface.breaks(before, {"f": surface.parameters(changed)})) == allowed


def test_a_new_flag_must_be_optional():
    flag = "command boldstream analyze --new"
    assert not surface.breaks(RELEASED, RELEASED | {flag: "None"})
    assert surface.breaks(RELEASED, RELEASED | {flag: surface.REQUIRED})


def test_changes_to_the_code_are_noticed(monkeypatch):
    monkeypatch.delattr(Sender, "flush")
    monkeypatch.setattr(Volume, "topic", "image")
    found = surface.breaks(RELEASED, surface.describe())
    assert "python boldstream.streaming.Sender.flush is gone" in found
    assert "message volume is gone" in found


def test_no_two_classes_share_a_name():
    modules = defaultdict(list)
    for module, path in surface.sources():
        for node in ast.walk(ast.parse(path.read_text("utf-8"))):
            if isinstance(node, ast.ClassDef):
                modules[node.name.lstrip("_")].append(module)
    assert {name: found for name, found in modules.items() if len(found) > 1} == {}


def undocumented(value):
    """List the parameters or fields that have no entry in a numpy-style docstring."""
    owners = value.__mro__ if inspect.isclass(value) else [value]
    text = "\n".join(inspect.cleandoc(owner.__doc__ or "") for owner in owners)
    entries = re.findall(r"^([\w*, ]+?)(?: : .*)?\n {4}\S", text, re.MULTILINE)
    described = {name.strip("* ") for entry in entries for name in entry.split(",")}
    names = inspect.signature(value).parameters
    missing = [name for name in names if name not in {*described, "self"} and name[0] != "_"]
    return missing if value.__doc__ else ["the docstring"]


def test_every_public_parameter_and_field_is_documented():
    # Ruff does not check fields, nor a docstring that has no Parameters section at all.
    public = {}
    for name, value in surface.exported():
        if inspect.isclass(value):
            for member in surface.members(value).keys() - surface.PROTOCOL_METHODS:
                if callable(method := getattr(value, member)):
                    public[f"{name}.{member}"] = method
        if inspect.isclass(value) or inspect.isfunction(value):
            public[name] = value
    assert {name: gaps for name, value in public.items() if (gaps := undocumented(value))} == {}


def test_a_missing_parameter_is_noticed():
    def smooth(image, fwhm):
        """Smooth an image by ``fwhm``.

        Parameters
        ----------
        image : ndarray
            The image.
        """

    assert undocumented(smooth) == ["fwhm"]
