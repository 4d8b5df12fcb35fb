"""Changing some settings of a TOML file, and leaving the rest as its author wrote it."""

import re
import textwrap
import tomllib
from collections.abc import Mapping
from contextlib import suppress
from typing import Any

import tomlkit
from tomlkit.exceptions import TOMLKitError
from tomlkit.items import InlineTable

Changes = Mapping[tuple[str, ...], Any]

# The keys of these tables are the user's names, in which letter case and spaces count.
_NAMED = ("blocks", "contrasts", "regions")
_TEXT_OR_COMMENT = re.compile(
    r""""{3}.*?"{3}|'{3}.*?'{3}|"(?:\\.|[^"\\])*"|'[^']*'|(#[^\n]*)""", re.S
)


def edited(text: str, changes: Changes) -> str:
    """``text`` with each setting at its new value, in order. None removes a setting."""
    wanted = tomllib.loads(text)
    for place, value in changes.items():
        _set(wanted, place, value)
    # tomlkit can misplace a setting among dotted keys, so its result is read back.
    result = tomlkit.dumps(wanted)
    with suppress(TOMLKitError, ValueError):
        document = tomlkit.parse(text if text.endswith("\n") or not text else f"{text}\n")
        for place, value in changes.items():
            _set(document, place, value)
        if tomllib.loads(kept := tomlkit.dumps(document)) == wanted:
            result = kept
    remaining = _comments(result)
    if lost := [comment for comment in _comments(text) if comment not in remaining]:
        result += "\n".join(["", "# Comments from lines that were rewritten:", *lost, ""])
    return result


def leading_comment(text: str) -> str:
    """The comment at the top of a file, as running text. An empty comment ends a line of it."""
    lines = [line.strip() for line in re.findall(r"#+(.*)", _head(text))]
    paragraphs = "\n".join(lines).strip().split("\n\n")
    return "\n".join(" ".join(paragraph.split()) for paragraph in paragraphs)


def with_leading_comment(text: str, comment: str) -> str:
    printable = "".join(each if each.isprintable() or each == "\n" else " " for each in comment)
    paragraphs = [" ".join(line.split()) for line in printable.splitlines() if line.strip()]
    if "\n".join(paragraphs) == leading_comment(text):
        return text
    wrapper = textwrap.TextWrapper(100, "# ", "# ", break_long_words=False, break_on_hyphens=False)
    head = "\n#\n".join(map(wrapper.fill, paragraphs))
    return f"{head}\n\n{text.removeprefix(_head(text)).lstrip()}".lstrip()


def _head(text: str) -> str:
    return re.split(r"(?m)^\s*[^#\s]", text)[0]


def _set(table: Any, place: tuple[str, ...], value: Any, named: bool = False) -> None:
    first, rest = place[0], place[1:]
    spellings = (key for key in table if re.sub(r"[\s-]", "_", key.strip().lower()) == first)
    key = first if named else next(spellings, first)
    plain = type(table) is dict
    if value is None and key not in table:
        return
    if rest:
        if key not in table:
            inline = isinstance(table, InlineTable)
            table[key] = {} if plain else tomlkit.inline_table() if inline else tomlkit.table()
        _set(table[key], rest, value, first in _NAMED and not named)
    elif value is None:
        del table[key]
    elif isinstance(value, dict) and not plain:
        row = tomlkit.inline_table()
        row.update(value)
        table[key] = row
    else:
        table[key] = dict(value) if isinstance(value, dict) else value


def _comments(text: str) -> list[str]:
    return [comment.rstrip() for comment in _TEXT_OR_COMMENT.findall(text) if comment]
