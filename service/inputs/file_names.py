"""File names that are not UTF-8, as old archives and Windows shares have them.

Python holds such a name with stand-in characters, which no message or journal can carry.
"""

import os
import re
from pathlib import Path
from urllib.parse import quote, unquote_to_bytes

_STAND_IN = re.compile("[\udc80-\udcff]")
_ESCAPED = "bytes:"  # no absolute path begins with this


def readable(name: str) -> str:
    """A name to show. What is not UTF-8 is most often Windows' Western encoding."""
    return _STAND_IN.sub(lambda match: os.fsencode(match[0]).decode("cp1252", "replace"), name)


def stored_path(path: Path) -> str:
    """An absolute path as text that `opened_path` turns back."""
    text = str(path.absolute())
    return text if readable(text) == text else _ESCAPED + quote(os.fsencode(text))


def opened_path(text: str) -> Path:
    if text.startswith(_ESCAPED):
        return Path(os.fsdecode(unquote_to_bytes(text.removeprefix(_ESCAPED))))
    return Path(text)
