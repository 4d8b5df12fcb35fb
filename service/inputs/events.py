"""A run's events, from a table or from the timing files of other programs."""

import logging
import statistics
from collections.abc import Sequence
from itertools import pairwise
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.service.inputs.settings import require
from boldstream.service.inputs.timing.afni import (
    are_onsets,
    is_afni,
    read_afni,
    without_slashed_comments,
)
from boldstream.service.inputs.timing.brainvoyager import is_prt, read_prt
from boldstream.service.inputs.timing.conditions import RunTiming, TimingFile, check_size
from boldstream.service.inputs.timing.matlab import is_matlab
from boldstream.service.inputs.timing.opennft import is_json, read_opennft
from boldstream.service.inputs.timing.spm import read_spm
from boldstream.service.inputs.timing.tables import read_table
from boldstream.streaming.files.text import read_text
from boldstream.streaming.messages import checks, limits

__all__ = ["MissingChoice", "check_onsets", "read_events", "read_timing_files"]

log = logging.getLogger(__name__)

_HOUR = 3600
_UNITS = ("seconds", "ms", "volumes")


class MissingChoice(InputError):
    """A timing file leaves something open that only its user knows.

    Parameters
    ----------
    message : str
        What is open, and the flag and the setting that settle it.
    setting : str
        ``"events_unit"``, ``"events_run"`` or ``"tr"``.
    choices : sequence of str or int
        The values that the setting can take. It is empty for ``"tr"``.
    """

    def __init__(self, message: str, setting: str, choices: Sequence[str | int] = ()) -> None:
        super().__init__(message)
        self.setting, self.choices = setting, list(choices)


def read_events(
    path: str | Path, *, condition_column: str | None = None, amplitude_column: str | None = None
) -> list[Event]:
    """Read a table of events or another timing file, or raise InputError.

    Rows with n/a in a needed column are logged and skipped. A file that needs a unit, a run or
    the TR raises `MissingChoice`; read it with `read_timing_files`.

    Parameters
    ----------
    path : str or Path
        The file.
    condition_column : str, optional
        The column of conditions, instead of ``trial_type``.
    amplitude_column : str, optional
        The column of amplitudes, instead of ``modulation`` or ``amplitude``.

    Returns
    -------
    list of Event
        The events in the file's order, with times in seconds.
    """
    return _told(read_run([Path(path)], columns=(condition_column, amplitude_column)))


def read_timing_files(
    paths: Sequence[str | Path],
    *,
    events_unit: str | None = None,
    events_run: int | None = None,
    tr: float | None = None,
    skip_volumes: int = 0,
) -> list[Event]:
    """Read one run from BIDS, FSL, BrainVoyager, SPM, AFNI or OpenNFT files.

    It raises `MissingChoice` if a file needs an argument that is not given, and InputError for any
    other fault. Doubts are logged.

    Parameters
    ----------
    paths : sequence of str or Path
        The files.
    events_unit : {"seconds", "ms", "volumes"}, optional
        The unit of files that state none. It must not contradict a file that does.
    events_run : int, optional
        Which run to take from files that hold several, counted from 1.
    tr : float, optional
        The repetition time in seconds, for files in volumes.
    skip_volumes : int, optional
        How many volumes come before the first that an OpenNFT protocol counts.

    Returns
    -------
    list of Event
        The events of every condition, rest included, with times in seconds.
    """
    return _told(read_run(list(map(Path, paths)), events_unit, events_run, tr, skip_volumes))


def read_run(
    paths: Sequence[Path],
    unit: str | None = None,
    run: int | None = None,
    tr: float | None = None,
    skip_volumes: int = 0,
    columns: tuple[str | None, str | None] = (None, None),
) -> RunTiming:
    """As `read_timing_files`, with all that a protocol needs, and the doubts not yet logged."""
    if unit is not None:
        require(unit, _UNITS, "unit of events")
    if tr is not None:
        checks.check_tr(tr)
    files = [_read(path, unit, skip_volumes, columns, len(paths) > 1) for path in paths]
    place = _chosen_run([file for file in files if isinstance(file, TimingFile)], run)
    timing = RunTiming()
    for path, file in zip(paths, files, strict=True):
        if isinstance(file, TimingFile):
            seconds = _seconds(path, file.unit, unit, tr)
            before = len(timing.modulators)
            found = timing.add(file, place, seconds)
            if (file.unit or unit) == "volumes":
                added = (*found, *timing.modulators[before:])
                timing.in_volumes |= {(event.trial_type, event.onset) for event in added}
        else:
            _seconds(path, "seconds", unit, tr)
            timing.events += (found := file)
            if not found:  # such as FSL's "0 0 0", whose condition is named after the file
                timing.absent.add(path.stem)
        try:
            checks.check_events(found)
        except InputError as error:
            raise InputError(f"{path}: {error}") from None
        timing.by_file[path] = found
        _warn_of_case(path, found)
    checks.check_events(timing.events)
    return timing


def check_onsets(events: Sequence[Event], run_seconds: float | None, source: str | Path) -> None:
    """Raise InputError if the onsets or the durations look like milliseconds.

    Events past the end of the run prove nothing alone, since runs get cut short.

    Parameters
    ----------
    events : sequence of Event
        The events to check.
    run_seconds : float or None
        The length of the run, if it is known.
    source : str or Path
        Where the events came from, for the error's message.
    """
    _check_durations(events, source)
    onsets = sorted({event.onset for event in events})
    if not onsets or (run_seconds is not None and onsets[-1] <= run_seconds):
        return
    last = onsets[-1]
    gap = statistics.median([b - a for a, b in pairwise(onsets)] or [last])
    longer_than_any_run = last > 4 * _HOUR or (last > _HOUR and gap >= 500)
    far_past_this_run = run_seconds is not None and last > max(5 * run_seconds, 1000) and gap >= 100
    if longer_than_any_run or far_past_this_run:
        run = "" if run_seconds is None else f" in a run of {run_seconds:g} s"
        raise InputError(
            f"{source}: the last onset is {last:g} s{run}, which looks like milliseconds; "
            "give onsets and durations in seconds from the start of the first volume"
        )


def _check_durations(events: Sequence[Event], source: str | Path) -> None:
    """An event does not last for minutes while its condition comes again and again."""
    by_condition: dict[str, list[Event]] = {}
    for event in events:
        by_condition.setdefault(event.trial_type, []).append(event)
    for name, own in by_condition.items():
        onsets = sorted({event.onset for event in own})
        if len(onsets) < 2:
            continue
        gap = statistics.median(b - a for a, b in pairwise(onsets))
        duration = statistics.median(event.duration for event in own)
        if duration >= max(100, 4 * gap):
            raise InputError(
                f"{source}: {name!r} lasts {duration:g} s but comes every {gap:g} s, so its "
                "durations look like milliseconds; give them in seconds"
            )


def _told(timing: RunTiming) -> list[Event]:
    for note in timing.notes:
        log.warning("%s", note)
    return timing.events


def _read(
    path: Path,
    unit: str | None,
    skipped: int,
    columns: tuple[str | None, str | None],
    has_others: bool,
) -> TimingFile | list[Event]:
    """Tell the format by the contents, since people name these files freely."""
    if is_matlab(path):
        return read_spm(path)
    text = read_text(path)
    if (
        has_others and not text.strip() and path.suffix.lower() == ".txt"
    ):  # FSL's other way to say "none"
        text = "0 0 0"
    if is_prt(text):
        return read_prt(path, text, unit)
    if is_json(text):
        return read_opennft(path, text, skipped)
    check_size(path, text.count("\n"), "lines", 4 * limits.MAX_EVENTS)
    try:
        events, is_fsl = read_table(path, without_slashed_comments(text), *columns)
    except InputError:
        if is_afni(path, text):
            return read_afni(path, text)
        if path.suffix.lower() == ".json":
            return read_opennft(path, text, skipped)  # for its own account of the fault
        if path.suffix.lower() == ".mat":
            raise InputError(f"{path}: not a binary MAT-file; save it again with '-v7'") from None
        raise
    if is_fsl and are_onsets(path, events):
        return read_afni(path, text)
    return events


def _chosen_run(files: Sequence[TimingFile], run: int | None) -> int:
    """The run's place in each file, from 0."""
    count = len(files[0].runs) if files else 1
    for file in files:
        if len(file.runs) != count:
            raise InputError(
                f"{files[0].path} holds {count} run(s), but {file.path} holds {len(file.runs)}; "
                "AFNI's files need a row for each run, with a * if it has one event or none"
            )
    if run is None and count > 1:
        raise MissingChoice(
            f"{files[0].path}: holds {count} runs, one in each row; "
            f"choose from 1 to {count} with --events-run, or events_run in [design]",
            "events_run",
            range(1, count + 1),
        )
    if run is not None and not 1 <= run <= count:
        raise InputError(
            f"there is no run {run}, as the timing files hold {count}; "
            "correct --events-run, or events_run in [design]"
        )
    return (run or 1) - 1


def _seconds(path: Path, stated: str | None, given: str | None, tr: float | None) -> float:
    """How long one unit of a file's times lasts."""
    unit = stated or given
    if unit is None:
        raise MissingChoice(
            f"{path}: does not say whether its times are seconds or volumes (scans); "
            "give --events-unit, or events_unit in [design]",
            "events_unit",
            _UNITS,
        )
    if given not in (None, unit):
        raise InputError(
            f"{path}: its times are in {unit}, not {given}; "
            "leave out --events-unit, and events_unit in [design]"
        )
    if unit != "volumes":
        return 0.001 if unit == "ms" else 1.0
    if tr is None:
        raise MissingChoice(
            f"{path}: times in volumes need the TR; set tr in the protocol, or give --tr", "tr"
        )
    return tr


def _warn_of_case(path: Path, events: Sequence[Event]) -> None:
    first: dict[str, str] = {}
    for name in dict.fromkeys(event.trial_type for event in events):
        if (other := first.setdefault(name.casefold(), name)) != name:
            log.warning("%s: %r and %r count as two conditions", path, other, name)
