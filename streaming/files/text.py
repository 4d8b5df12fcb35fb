"""The one place that decodes users' text files."""

import codecs
import logging
import re
from functools import lru_cache
from pathlib import Path

from boldstream.algorithms.errors import InputError

__all__ = ["read_text"]

log = logging.getLogger(__name__)

MAX_TEXT_BYTES = 16 * 2**20

# UTF-32 comes first, because its little-endian mark begins with UTF-16's.
_MARKS = (
    (codecs.BOM_UTF32_LE, "utf-32-le"),
    (codecs.BOM_UTF32_BE, "utf-32-be"),
    (codecs.BOM_UTF16_LE, "utf-16-le"),
    (codecs.BOM_UTF16_BE, "utf-16-be"),
    (codecs.BOM_UTF8, "utf-8"),
)
_CODE_PAGES = ["cp1252", "cp1250", "cp1251", "cp1253", "cp932", "gb18030", "cp949", "big5"]
_CONTROL = re.compile(r"[\x00-\x08\x0e-\x1f]")


@lru_cache(256)
def warn_once(message: str, *values: object) -> None:
    """Log a warning only once, since every file of a run would repeat it."""
    log.warning(message, *values)


def read_text(path: str | Path) -> str:
    """Read a text file in any common encoding, or raise InputError.

    Parameters
    ----------
    path : str or Path
        The file.

    Returns
    -------
    str
        Its text, with line feeds for line ends and no byte-order mark.
    """
    path = Path(path)
    try:
        with path.open("rb") as file:
            raw = file.read(MAX_TEXT_BYTES + 1)
    except OSError as error:
        raise unreadable(path, error) from None
    if len(raw) > MAX_TEXT_BYTES:
        raise InputError(f"{path}: larger than {MAX_TEXT_BYTES >> 20} MiB; is it the right file?")
    if raw.startswith((b"PK\x03\x04", b"\xd0\xcf\x11\xe0")):
        raise InputError(f"{path}: a spreadsheet or document, not text; save it as plain text")

    encoding = _unicode_encoding(raw)
    try:
        text, guess = raw.decode(encoding or "utf-8"), None
    except UnicodeDecodeError as error:
        if encoding:
            raise InputError(
                f"{path}: not text, or damaged {encoding} at byte {error.start}; save it as UTF-8"
            ) from None
        if _is_mostly_utf8(raw):
            line = len(raw[: error.start + 1].splitlines())
            raise InputError(
                f"{path}, line {line}: a stray byte in UTF-8 text; retype it and save as UTF-8"
            ) from None
        guess = _code_page(raw)
        text = raw.decode(guess, errors="replace")

    # Joining files leaves marks in the middle, and some Windows tools end a file with Ctrl-Z.
    text = re.sub(r"\r+\n|\r", "\n", text.replace("\ufeff", "").rstrip("\x1a"))
    if control := _CONTROL.search(text):
        line = text.count("\n", 0, control.start()) + 1
        raise InputError(
            f"{path}, line {line}: the control character {control[0]!r}; "
            "remove it, unless this is a binary file and not text"
        )
    if guess:
        _warn_of_guess(path, text, guess)
    return text


def unreadable(path: Path, error: OSError) -> InputError:
    """Make the error for a file that cannot be opened."""
    if path.is_dir():
        return InputError(f"{path}: a folder; give the file inside it")
    if isinstance(error, FileNotFoundError):
        return InputError(f"{path}: no such file; check the path")
    return InputError(f"{path}: cannot be read ({error.strerror or error})")


def _unicode_encoding(raw: bytes) -> str | None:
    for mark, encoding in _MARKS:
        if raw.startswith(mark):
            return encoding
    if raw.count(0) <= len(raw) / 10:
        return None
    # Our files are mostly ASCII, so the places of the zero bytes give width and byte order.
    zeros = [raw[place::4].count(0) for place in range(4)]
    width = 32 if min(zeros[1:3]) > len(raw) / 8 else 16
    order = "le" if zeros[3] > zeros[0] else "be"
    return f"utf-{width}-{order}"


def _is_mostly_utf8(raw: bytes) -> bool:
    """Whether the text is UTF-8 with a few broken bytes, which a code page would garble."""
    text = raw.decode(errors="replace")
    broken = text.count("\ufffd")
    return len(text) - len(text.encode("ascii", errors="ignore")) >= 2 * broken


def _code_page(raw: bytes) -> str:
    # Detectors misjudge a few accents in a short file, so ask one only about whole foreign words.
    if not re.search(rb"[\x80-\xff]{3}|[\x81\x8d\x8f\x90\x9d]", raw):
        return "cp1252"
    from charset_normalizer import from_bytes

    foreign = b"\n".join(re.findall(rb"[A-Za-z]*[\x80-\xff][\x40-\xff]*", raw[: 2**16]))
    match = from_bytes(foreign, cp_isolation=_CODE_PAGES).best()
    return match.encoding if match else "cp1252"


def _warn_of_guess(path: Path, text: str, encoding: str) -> None:
    for number, line in enumerate(text.split("\n"), 1):
        if not line.isascii():
            word = next((word for word in line.split() if not word.isascii()), line)
            log.warning(
                "%s, line %d: not UTF-8, so read as %s, giving %r; if wrong, save it as UTF-8",
                *(path, number, encoding, word[:60]),
            )
            return
