"""OpenNFT's protocols (.json)."""

import json
import re
import unicodedata
from pathlib import Path
from typing import Any

import msgspec

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.timing.conditions import (
    TimedCondition,
    TimingFile,
    check_size,
    volume_span,
)
from boldstream.streaming.messages import limits


def is_json(text: str) -> bool:
    return bool(re.match(r'\s*\{\s*["}]', text))


def read_opennft(path: Path, text: str, skipped: int) -> TimingFile:
    """Read a protocol whose volume 1 follows ``skipped`` volumes of the scanner's."""
    check_size(path, text.count(","), "values", 4 * limits.MAX_EVENTS)
    try:
        fields = json.loads(text.replace("\u00a0", " "), object_pairs_hook=_fields)
        fields = fields if isinstance(fields, dict) else {}
        # Older versions call the list Cond.
        listed = fields.get("conditionindex", fields.get("cond"))
        if not isinstance(listed, list | dict):
            raise InputError(
                "JSON with no 'ConditionIndex', so not an OpenNFT protocol of a task; "
                "if it is a BIDS sidecar, give the .tsv file"
            )
        entries = listed if isinstance(listed, list) else [listed]
        conditions = [_condition(entry, skipped) for entry in entries]
    except InputError as error:
        raise InputError(f"{path}: {error}") from None
    except json.JSONDecodeError as error:
        raise InputError(f"{path}, line {error.lineno}: not valid JSON ({error.msg})") from None
    except (RecursionError, ValueError):
        raise InputError(f"{path}: too deeply nested, or a number is too long") from None
    notes = []
    if not skipped:
        notes.append(
            "OpenNFT counts volumes after the nrSkipVol of its .ini file, which is taken to be 0; "
            "if it is not, the maps are wrong until you set [preprocessing] skip_volumes to it"
        )
    if len(conditions) > 1 and fields.keys() & {"contrastactivation", "contrast"}:
        notes.append("its contrast is not used; give yours with --contrast or in [contrasts]")
    baseline = fields.get("baselinename")
    baseline = _tidy(baseline) if isinstance(baseline, str) else None
    return TimingFile(path, "volumes", [conditions], notes, baseline)


def _fields(pairs: list[tuple[str, Any]]) -> dict[str, Any]:
    fields: dict[str, Any] = {}
    for key, value in pairs:
        if fields.setdefault(key.strip().casefold(), value) != value:
            raise InputError(f"{key[:40]!r} is set twice; remove one")
    return fields


def _tidy(name: str) -> str:
    return unicodedata.normalize("NFC", " ".join(name.split()))


def _condition(entry: Any, skipped: int) -> TimedCondition:
    name = entry.get("conditionname") if isinstance(entry, dict) else None
    if not isinstance(name, str):
        raise InputError("each condition needs a 'ConditionName'")
    pairs = entry.get("onoffsets")
    # MATLAB writes a single block without the outer brackets.
    if isinstance(pairs, list) and pairs and not isinstance(pairs[0], list):
        pairs = [pairs]
    try:
        blocks = msgspec.convert(pairs, list[tuple[float, float]], strict=False)
        spans = [volume_span(*block) for block in blocks]
    except msgspec.ValidationError:
        raise InputError(f"{name[:60]!r} needs 'OnOffsets' such as [[11, 20], [31, 40]]") from None
    except InputError as error:
        raise InputError(f"in {name[:60]!r}, {error}") from None
    return TimedCondition(_tidy(name), [s[0] + skipped for s in spans], [s[1] for s in spans])
