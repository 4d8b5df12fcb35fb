"""The settings that the browser's form shows, and how they go to and from a protocol.

A form has no field for a path, so no request can name one.
"""

import math
import re
import unicodedata
from collections.abc import Iterable, Sequence
from contextlib import suppress
from typing import Annotated, Any

from msgspec import Meta

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.contrasts import ALL, parse_contrast
from boldstream.service.inputs.settings import Section, listed
from boldstream.service.protocols.map_names import misnomer
from boldstream.service.protocols.schema import MAX_REGIONS, Protocol
from boldstream.service.protocols.structures import atlas_region
from boldstream.service.protocols.toml_edit import Changes
from boldstream.streaming.messages import checks, limits

MAX_UPLOADS = 32

_Text = Annotated[str, Meta(max_length=limits.MAX_NAME_CHARS)]
_Conditions = Annotated[list[_Text], Meta(max_length=limits.MAX_CONDITIONS)]


class BlockRow(Section, frozen=True):
    name: _Text
    onsets: Annotated[list[float], Meta(min_length=1, max_length=2000)]
    duration: float
    every: float | None = None
    count: int | None = None


class ContrastRow(Section, frozen=True):
    """The mean of ``more`` against that of ``less``; or any other ``expression``."""

    name: _Text
    more: _Conditions = []
    less: _Conditions = []
    expression: Annotated[str, Meta(max_length=limits.MAX_EXPRESSION_CHARS)] | None = None


class Upload(Section, frozen=True):
    name: _Text
    content: bytes


class Form(Section, frozen=True):
    """``uploads`` replace the protocol's timing files, which otherwise stay if ``keep_files``."""

    series: Annotated[list[_Text], Meta(max_length=64)] = []
    tr: float | None = None
    volumes: int | None = None
    goal_minutes: float | None = None
    blocks: Annotated[list[BlockRow], Meta(max_length=limits.MAX_CONDITIONS)] = []
    keep_files: bool = False
    uploads: Annotated[list[Upload], Meta(max_length=MAX_UPLOADS)] = []
    events_unit: _Text | None = None
    events_run: int | None = None
    contrasts: Annotated[list[ContrastRow], Meta(max_length=limits.MAX_CONTRASTS)] = []
    expected: Annotated[list[_Text], Meta(max_length=MAX_REGIONS)] = []
    notes: Annotated[str, Meta(max_length=4000)] | None = None  # None keeps the file's


def folded(name: str) -> str:
    """What names that only differ in letter case, or in how they were typed, have in common."""
    return unicodedata.normalize("NFKC", name).casefold().strip()


def form_of(settings: Protocol, conditions: Sequence[str]) -> Form:
    design = settings.design
    return Form(
        series=listed(settings.series),
        tr=settings.tr,
        volumes=settings.volumes,
        goal_minutes=settings.quality.goal_minutes,
        blocks=[
            BlockRow(name, listed(each.onsets), each.duration, each.every, each.count)
            for name, each in design.blocks.items()
        ],
        keep_files=bool(design.events),
        events_unit=design.events_unit,
        events_run=design.events_run,
        contrasts=[_row(name, text, conditions) for name, text in settings.contrasts.items()],
        expected=listed(settings.detection.expect),
    )


def changes(
    settings: Protocol, conditions: Sequence[str], form: Form, uploaded: list[str]
) -> Changes:
    """What must change in a protocol to match a form. ``uploaded`` has the uploads' paths."""
    old = form_of(settings, conditions)
    places = {
        "series": ("series",),
        "tr": ("tr",),
        "volumes": ("volumes",),
        "goal_minutes": ("quality", "goal_minutes"),
        "events_unit": ("design", "events_unit"),
        "events_run": ("design", "events_run"),
        "expected": ("detection", "expect"),
    }
    found: dict[tuple[str, ...], Any] = {
        place: _short(getattr(form, field))
        for field, place in places.items()
        if getattr(form, field) != getattr(old, field)
    }
    if uploaded or not form.keep_files:
        found["design", "events"] = _short(uploaded)
    if not form.blocks and old.blocks:
        found["design", "blocks"] = found["design", "unit"] = None
    else:
        _check_names("condition", form.blocks, settings.design.blocks)
        found |= _rows(("design", "blocks"), old.blocks, form.blocks)
    _check_names("map", form.contrasts, settings.contrasts)
    before = old.contrasts
    if not _keeps_order(before, form.contrasts):  # the first map is the one that is exported
        found["contrasts",] = None
        before = []
    found |= _rows(("contrasts",), before, form.contrasts)
    return found | _regions(settings, form.expected)


def check_map_names(old: Form, new: Form, conditions: Sequence[str]) -> None:
    """Refuse a map that was changed so that its name contradicts it."""
    for row in new.contrasts:
        if row not in old.contrasts and (fault := misnomer(row.name, _weights(row), conditions)):
            raise InputError(fault)


def _keeps_order(old: Sequence[ContrastRow], new: Sequence[ContrastRow]) -> bool:
    """Whether the maps come out in their order if the new ones are added at the end."""
    names = [row.name for row in new]
    kept = [row.name for row in old if row.name in names]
    return names[: len(kept)] == kept


def _rows(
    table: tuple[str, ...],
    old: Sequence[BlockRow | ContrastRow],
    new: Sequence[BlockRow | ContrastRow],
) -> dict[tuple[str, ...], Any]:
    names = {row.name for row in new}
    gone = {(*table, row.name): None for row in old if row.name not in names}
    return gone | {(*table, row.name): _value(row) for row in new if row not in old}


def _value(row: BlockRow | ContrastRow) -> object:
    if isinstance(row, ContrastRow):
        return row.expression or _expression(row)
    fields = {name: getattr(row, name) for name in ("onsets", "duration", "every", "count")}
    return {name: _short(value) for name, value in fields.items() if value is not None}


def _regions(settings: Protocol, expected: list[str]) -> dict[tuple[str, ...], Any]:
    found: dict[tuple[str, ...], Any] = {}
    used = {*expected, *listed(settings.detection.search), *settings.connectivity.regions}
    for name in listed(settings.detection.expect):
        # Only a region that this form could have made is removed, and not if a rule may use it.
        ours = name in settings.regions and settings.regions[name].atlas == name
        if ours and name not in used and not settings.triggers:
            found["regions", name] = None
    for name in expected:
        if name not in settings.regions:
            atlas_region(name)
            found["regions", name] = {"atlas": name}
    return found


def _check_names(what: str, rows: Sequence[BlockRow | ContrastRow], known: Iterable[str]) -> None:
    seen: dict[str, str] = {}
    for row in rows:
        checks.check_name(row.name, f"the name of a {what}")
        other = seen.get(folded(row.name))
        if other is not None and (other == row.name or not {other, row.name} <= set(known)):
            raise InputError(f"two {what}s are named {row.name!r}; give each its own name")
        seen[folded(row.name)] = row.name


def _short(value: Any) -> Any:
    """A value as a person would write it: 20 for 20.0, and a single item without its list."""
    if isinstance(value, list):
        items = [_short(item) for item in value]
        return items[0] if len(items) == 1 else items or None
    whole = isinstance(value, float) and value.is_integer() and abs(value) < 1e15
    return int(value) if whole else value


def _weights(row: ContrastRow) -> dict[str, float]:
    sides = (1, row.more), (-1, row.less)
    return {name: sign / len(names) for sign, names in sides for name in names}


def _means(row: ContrastRow, expression: str, conditions: Iterable[str]) -> bool:
    """Whether an expression is exactly the comparison that ``row`` shows."""
    contrast, wanted = parse_contrast(row.name, expression, conditions), _weights(row)
    found = contrast.rows[0]
    same = found.keys() == wanted.keys() and all(math.isclose(found[c], wanted[c]) for c in found)
    return same and not contrast.is_f


def _row(name: str, expression: str, conditions: Sequence[str]) -> ContrastRow:
    with suppress(InputError):
        weights = parse_contrast(name, expression, conditions).rows[0]
        more, less = ([c for c, w in weights.items() if sign * w > 0] for sign in (1, -1))
        row = ContrastRow(name, more, less)
        if ALL not in weights and _means(row, expression, conditions):
            return row
    return ContrastRow(name, expression=expression)


def _expression(row: ContrastRow) -> str:
    def quoted(name: str) -> str:
        if re.fullmatch(r"[^\W\d]\w*", name) or ("'" in name and '"' in name):
            return name
        return f'"{name}"' if "'" in name else f"'{name}'"

    def mean(names: list[str]) -> str:
        total = " + ".join(map(quoted, names))
        return f"({total})/{len(names)}" if len(names) > 1 else total

    if not (row.more or row.less):
        raise InputError(f"tick a condition for the map {row.name!r}")
    if len(_weights(row)) < len(row.more) + len(row.less):
        raise InputError(f"the map {row.name!r} has a condition twice")
    text = f"{mean(row.more)} - {mean(row.less)}".strip() if row.less else mean(row.more)
    if not _means(row, text, [*row.more, *row.less]):
        raise InputError(f"the map {row.name!r} cannot be written; give its conditions plain names")
    return text
