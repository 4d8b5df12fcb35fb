"""Messages about a protocol's file, in the words of the page that edits it."""

import re

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import SettingError

_FIELDS = {
    "onsets": "Starts at",
    "duration": "Lasts",
    "every": "Again every",
    "count": "Blocks in all",
    "volumes": "Number of volumes",
    "goal_minutes": "Still minutes",
    "series": "Series",
    "expect": "Where it must respond",
}
_SELF_EVIDENT = [("tr",), ("design", "events"), ("design", "blocks")]
_SETTING = re.compile(r"--[a-z]|\[design]|\b(events_unit|events_run|high_pass_s|\w+_column)\b")


def in_page_words(error: InputError, wrong: SettingError | None) -> str:
    """``wrong`` is the setting behind the error, if one is."""
    if wrong is None:
        return without_settings(str(error))
    reason = without_settings(wrong.reason)
    match wrong.place:
        case place if place in _SELF_EVIDENT:
            return reason
        case ("design", "blocks", name, field, *_) if field in _FIELDS:
            return f'"{_FIELDS[str(field)]}" of {name!r}: {reason}'
        case ("design", "blocks", name):
            return f"condition {name!r}: {reason}"
        case ("contrasts", name, *_):
            return f"map {name!r}: {reason}"
        case (field, *_) if field in _FIELDS:
            return f'"{_FIELDS[str(field)]}": {reason}'
        case ("quality" | "detection", field, *_) if field in _FIELDS:
            return f'"{_FIELDS[str(field)]}": {reason}'
    return f"{error}. That is not on this page: ask whoever wrote the protocol's file"


def without_settings(message: str) -> str:
    """Leave out the advice that only a file or a flag can follow."""
    cause, semicolon, advice = message.rpartition("; ")
    if not semicolon:
        return message
    ways = [way for way in advice.split(", or ") if not _SETTING.search(way)]
    return f"{cause}; {', or '.join(ways)}" if ways else cause
