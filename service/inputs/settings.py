"""TOML settings files, read into typed structures, with errors that name the line."""

import difflib
import re
import tomllib
from collections.abc import Collection, Iterator
from contextlib import contextmanager
from pathlib import Path
from typing import Any, TypeVar

import msgspec
from msgspec import inspect

from boldstream.algorithms.errors import InputError
from boldstream.streaming.files.text import read_text

__all__ = ["Section", "SettingError", "SettingsFile", "at", "beside", "listed", "require"]

Settings = TypeVar("Settings")
Item = TypeVar("Item")
Place = tuple[str | int, ...]

_KINDS = {
    "`float`": "a number",
    "`int`": "a whole number",
    "`str`": "text in quotes",
    "`bool`": "true or false",
    "`array`": "a list in [ ]",
    "`object`": "a table",
}
# What a word processor or a spreadsheet does to a line, and what to tell its author.
_SLIPS = (
    (r"[“”„‘’]", "use straight quotes"),  # noqa: RUF001
    (r"=\s*-?\d+,\d", "write a decimal point, not a comma"),
    (r'"[^"]*\\', "write a path with / or inside single quotes"),
    (r";\s*$", "remove the semicolon"),
    (r"=\s*\[.*;", "separate a list's items with commas"),
    (r"(?i)=\s*(true|false)\s*$", "write true or false in lower case"),
    (r"=\s*[^\s\"'\[{\d+-]", "put text in quotes"),
    (r"^[^=\[]*$", "expected `name = value`; begin a title or comment with #"),
)


class Section(msgspec.Struct, frozen=True, forbid_unknown_fields=True):
    """A table of settings."""


class SettingError(InputError):
    """A setting has a wrong value.

    Parameters
    ----------
    place : tuple of str or int
        The path to the setting, such as ``("design", "hrf")``.
    reason : str
        What is wrong with it.
    """

    def __init__(self, place: Place, reason: str) -> None:
        name = "".join(f"[{p + 1}]" if isinstance(p, int) else f".{p}" for p in place)[1:]
        super().__init__(f"{name}: {reason}" if name else reason)
        self.place, self.reason = place, reason


@contextmanager
def at(*place: str | int) -> Iterator[None]:
    """Turn an InputError in the ``with`` block into a SettingError.

    Parameters
    ----------
    *place : str or int
        The path to the setting that the block checks.
    """
    try:
        yield
    except InputError as error:
        raise SettingError(place, str(error)) from None


def beside(file: Path, name: str) -> Path:
    """Resolve a path that is written in a settings file.

    Parameters
    ----------
    file : Path
        The settings file. A relative path counts from its folder.
    name : str
        The path as written, with either kind of slash.
    """
    return file.parent / Path(name.replace("\\", "/")).expanduser()


def listed(value: Item | list[Item]) -> list[Item]:
    """Return a setting as a list.

    Parameters
    ----------
    value : object or list
        One item, or a list of them.
    """
    return value if isinstance(value, list) else [value]


def require(name: str, known: Collection[str], what: str) -> None:
    """Raise InputError, suggesting the nearest name, unless a name is known.

    Parameters
    ----------
    name : str
        The name to check.
    known : collection of str
        The valid names.
    what : str
        What they are names of, for the error's message.
    """
    if name not in known:
        near = difflib.get_close_matches(name.lower(), known, 1)
        fix = f"did you mean {near[0]!r}?" if near else f"choose from {', '.join(known)}"
        raise InputError(f"unknown {what} {name!r}; {fix if known else 'none is defined'}")


class SettingsFile:
    """A TOML file in any common encoding. Setting names may be in any letter case.

    Parameters
    ----------
    path : Path
        The file, which is read at once.
    """

    def __init__(self, path: Path) -> None:
        self.path = path
        self._lines = read_text(path).replace("\u00a0", " ").split("\n")
        try:
            self._table = tomllib.loads("\n".join(self._lines))
        except tomllib.TOMLDecodeError as error:
            raise self._syntax_error(str(error)) from None
        except RecursionError:
            raise InputError(f"{path}: nested too deeply to be a settings file") from None

    def read(self, kind: type[Settings]) -> Settings:
        """Convert the file to a struct, or raise InputError with the line at fault.

        Parameters
        ----------
        kind : type
            A msgspec Struct, such as a subclass of `Section`.
        """
        try:
            return msgspec.convert(_tidy(self._table, inspect.type_info(kind), ()), kind)
        except SettingError as error:
            raise self.locate(error) from None
        except msgspec.ValidationError as error:
            raise InputError(f"{self.path}: {error}") from None

    def locate(self, error: SettingError) -> InputError:
        """Return an InputError that names the file and the line of a wrong setting.

        Parameters
        ----------
        error : SettingError
            The error about the setting.
        """
        line = _line_of(self._lines, error.place)
        return InputError(f"{self.path}{f', line {line}' if line else ''}: {error}")

    def _syntax_error(self, message: str) -> InputError:
        cause, _, where = message.rpartition(" (at ")
        found = re.match(r"line (\d+)", where)
        number = int(found[1]) if found else len("\n".join(self._lines).rstrip().split("\n"))
        line = self._lines[number - 1].strip()
        if cause.startswith(("Cannot overwrite", "Cannot declare")):
            cause = "this is set twice; remove one"
        else:
            cause = next((fix for slip, fix in _SLIPS if re.search(slip, line)), cause.lower())
        return InputError(f"{self.path}, line {number}: cannot read {line[:60]!r}: {cause}")


def _tidy(value: Any, kind: inspect.Type, place: Place) -> Any:
    """Check ``value`` piece by piece, so that an error knows its place."""
    kinds = kind.types if isinstance(kind, inspect.UnionType) else (kind,)
    for option in kinds:
        if isinstance(option, inspect.StructType) and isinstance(value, dict):
            return _tidy_table(value, option, place)
        if isinstance(option, inspect.DictType) and isinstance(value, dict):
            return {k: _tidy(v, option.value_type, (*place, k)) for k, v in value.items()}
        if isinstance(option, inspect.ListType) and isinstance(value, list):
            return [_tidy(v, option.item_type, (*place, i)) for i, v in enumerate(value)]
        if isinstance(option, inspect.LiteralType) and isinstance(value, str):
            if value.strip().lower() not in option.values:
                choices = ", ".join(map(str, option.values))
                raise SettingError(place, f"{value!r} is not one of {choices}")
            return value.strip().lower()
        if isinstance(option, inspect.IntType) and isinstance(value, float) and value.is_integer():
            return int(value)
    return value


def _tidy_table(table: dict[str, Any], kind: inspect.StructType, place: Place) -> dict[str, Any]:
    fields = {field.encode_name: field for field in kind.fields}
    hints = {field.encode_name: field.type for field in msgspec.structs.fields(kind.cls)}
    tidy: dict[str, Any] = {}
    for written, value in table.items():
        name = _plain(written)
        with at(*place, written):
            require(name, fields, "setting")
        if name in tidy:
            raise SettingError((*place, written), "this is set twice; remove one")
        tidy[name] = _tidy(value, fields[name].type, (*place, name))
        try:
            msgspec.convert(tidy[name], hints[name])
        except msgspec.ValidationError as error:
            raise SettingError((*place, name), _in_words(str(error), value)) from None
    for name, field in fields.items():
        if field.required and name not in tidy:
            raise SettingError(place, f"{name!r} is missing")
    try:
        msgspec.convert(tidy, kind.cls)
    except msgspec.ValidationError as error:
        raise SettingError(place, str(error)) from None
    return tidy


def _in_words(message: str, value: Any) -> str:
    message = re.sub(r" - at `.*|, got `.*| \| null", "", message).replace(" | ", "` or `")
    for code, words in _KINDS.items():
        message = message.replace(code, words)
    return f"{message[0].lower()}{message[1:]}, not {repr(value)[:60]}"


def _plain(name: str) -> str:
    return re.sub(r"[\s-]", "_", name.strip().lower())


def _line_of(lines: list[str], place: Place) -> int | None:
    """The first line that sets the most of ``place``. TOML parsers keep no positions."""
    wanted = [part if isinstance(part, int) else _plain(part) for part in place]
    table: list[str | int] = []
    repeats: dict[str, int] = {}
    best, depth = None, 0
    for number, line in enumerate(lines, 1):
        heading = re.match(r"\s*(\[\[?)([^\[\]=,]+)\]+\s*(#.*)?$", line)
        setting = re.match(r"([^=#\[]+)=", line)
        if not (match := heading or setting):
            continue
        dotted = match[2] if heading else match[1]
        names = [_plain(n.strip().strip("\"'")) for n in re.findall(r"\"[^\"]*\"|[^.]+", dotted)]
        here: list[str | int] = [*names] if heading else [*table, *names]
        if heading:
            if heading[1] == "[[":
                repeats[str(names)] = repeats.get(str(names), -1) + 1
                here.append(repeats[str(names)])
            table = here
        shared = min(len(here), len(wanted))
        if shared > depth and here[:shared] == wanted[:shared]:
            best, depth = number, shared
    return best
