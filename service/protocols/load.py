"""Reading a protocol file, the files that it names, and the flags that override it."""

import logging
from collections.abc import Collection, Sequence
from pathlib import Path
from typing import Any

from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.service.inputs.events import MissingChoice, check_onsets, read_run
from boldstream.service.inputs.file_names import readable, stored_path
from boldstream.service.inputs.recording import open_recording
from boldstream.service.inputs.settings import SettingError, SettingsFile, at, beside, listed
from boldstream.service.protocols.decoder_file import read_model
from boldstream.service.protocols.feedback import read_allocation
from boldstream.service.protocols.schema import MNI152, DecoderSettings, Protocol
from boldstream.service.protocols.setup import Setup, StoredMask
from boldstream.streaming.files.images import read_mask
from boldstream.streaming.messages import checks, limits

__all__ = ["load_folder", "load_setup", "require_events"]

log = logging.getLogger(__name__)


def load_setup(
    protocol: Path | None = None,
    events: Sequence[Path] = (),
    contrasts: Sequence[str] = (),
    tr: float | None = None,
    t1: Path | None = None,
    *,
    events_unit: str | None = None,
    events_run: int | None = None,
    bold: Path | None = None,
    decoder: Path | None = None,
) -> Setup:
    """Read a protocol, its files and the options that override it, or raise InputError.

    The error is a `MissingChoice` if a timing file needs a unit, a run or the TR.

    Parameters
    ----------
    protocol : Path, optional
        A TOML protocol. Without one, the defaults apply.
    events : sequence of Path
        Events files, instead of the protocol's.
    contrasts : sequence of str
        Contrasts, as they are given to ``--contrast``.
    tr : float, optional
        A repetition time in seconds, instead of the scanner's.
    t1 : Path, optional
        The subject's structural image.
    events_unit : {"seconds", "ms", "volumes"}, optional
        The unit of timing files that state none, instead of the protocol's.
    events_run : int, optional
        The run to take from timing files that hold several, instead of the protocol's.
    bold : Path, optional
        The recording, whose TR is used for times in volumes if no other is set.
    decoder : Path, optional
        A model from ``boldstream train``, instead of the protocol's decoder.

    Returns
    -------
    Setup
        The protocol with its events and masks, for `Pipeline`.
    """
    file = None if protocol is None else SettingsFile(protocol)
    settings = file.read(Protocol) if file else Protocol()
    if tr is not None:
        checks.check_tr(tr)
    settings = _with_choices(settings, bool(events), events_unit, events_run)
    expressions = (_named(contrasts) or settings.contrasts).values()
    try:
        if tr is None and settings.tr is not None:
            with at("tr"):
                checks.check_tr(settings.tr)
        try:
            found = _design(settings, protocol, events, expressions, tr or settings.tr)
        except MissingChoice as error:
            if error.setting != "tr" or bold is None:
                raise
            found = _design(settings, protocol, events, expressions, open_recording(bold).tr)
        settings, timed, in_volumes = found
        setup = _with_files(settings, timed, protocol)
        if protocol and (allocation := settings.feedback.allocation):
            with at("feedback", "allocation"):
                sham = read_allocation(beside(protocol, allocation), settings.feedback)
            setup = replace(setup, sham=sham)
        setup = setup.overridden(contrasts=_named(contrasts), tr=tr)
        setup = replace(setup, in_volumes=in_volumes)  # only now, as they were read at that TR
        setup = _with_decoder(setup, protocol, decoder)
        setup.protocol.check(setup.decoded)
        setup.check_contrasts()
    except MissingChoice as error:
        source = "" if events else f"{protocol}: "
        raise MissingChoice(f"{source}{error}", error.setting, error.choices) from None
    except SettingError as error:
        if file and not (contrasts and error.place[0] == "contrasts"):
            raise file.locate(error) from None
        raise InputError(error.reason) from None
    return replace(setup, files=setup.files | {"t1": stored_path(t1)}) if t1 else setup


def load_folder(folder: Path) -> list[Setup]:
    """Read every protocol in a folder.

    Parameters
    ----------
    folder : Path
        A folder of ``.toml`` files.

    Returns
    -------
    list of Setup
        One for each file, in the order of their names.
    """
    if not folder.is_dir():
        raise InputError(f"{folder}: no such folder of protocols; check the path")
    files = (path for path in sorted(folder.iterdir()) if not path.name.startswith("."))
    return [load_setup(path) for path in files if path.suffix.lower() == ".toml"]


def _with_choices(settings: Protocol, replaced: bool, unit: Any, run: int | None) -> Protocol:
    design = settings.design
    if replaced and design.events:  # the protocol's choices are about its own files
        design = replace(design, events_unit=None, events_run=None)
    if (unit or run) and not (replaced or design.events):
        raise InputError("--events-unit and --events-run are about timing files; give --events")
    unit = unit.strip().lower() if unit else design.events_unit
    run = design.events_run if run is None else run
    return replace(settings, design=replace(design, events_unit=unit, events_run=run))


def _design(
    settings: Protocol,
    path: Path | None,
    files: Sequence[Path],
    contrasts: Collection[str],
    tr: float | None,
) -> tuple[Protocol, list[Event] | None, list[int]]:
    """The settings, the events, and the places of those that were counted in volumes.

    The events come from ``files``, or else from the protocol's files and blocks.
    """
    if files:
        return _read_events(files, settings, contrasts, tr)
    events, place = None, "events"
    in_volumes: list[int] = []
    try:
        if path and (names := listed(settings.design.events)):
            files = [beside(path, name) for name in names]
            settings, events, in_volumes = _read_events(files, settings, contrasts, tr)
        place = "blocks"
        if settings.design.blocks:
            first = len(events or ())
            events = [*(events or ()), *_block_events(settings, tr)]
            if settings.design.unit == "volumes":
                in_volumes += range(first, len(events))
            checks.check_events(events)
    except MissingChoice:
        raise
    except InputError as error:
        raise SettingError(("design", place), str(error)) from None
    return settings, events, in_volumes


def _with_files(settings: Protocol, events: list[Event] | None, path: Path | None) -> Setup:
    if path is None:
        return Setup(events=events)
    brain, masks = None, {}
    with at("preprocessing", "mask"):
        if settings.preprocessing.mask:
            brain = StoredMask.pack(*read_mask(beside(path, settings.preprocessing.mask)))
    for name, region in settings.regions.items():
        with at("regions", name, "mask"):
            if region.mask:
                found = read_mask(beside(path, region.mask), listed(region.label))
                masks[name] = StoredMask.pack(*found)
    return Setup(
        readable(path.stem), settings, events, brain, masks, _anatomy_files(settings, path)
    )


def _with_decoder(setup: Setup, path: Path | None, given: Path | None) -> Setup:
    if given:
        protocol = replace(setup.protocol, decoder=DecoderSettings(readable(given.name)))
        return replace(setup, protocol=protocol, decoder=read_model(given))
    if path and (wanted := setup.protocol.decoder) and wanted.model:
        with at("decoder", "model"):
            return replace(setup, decoder=read_model(beside(path, wanted.model)))
    return setup


def _anatomy_files(settings: Protocol, path: Path) -> dict[str, str]:
    files = {}
    for kind in ("t1", "template", "atlas"):
        name = getattr(settings.anatomy, kind)
        if name and not (kind == "template" and name.lower() == MNI152):
            files[kind] = stored_path(beside(path, name))
            with at("anatomy", kind):
                if kind != "t1" and not beside(path, name).exists():  # a T1 may yet be scanned
                    raise InputError(f"{beside(path, name).absolute()}: no such file")
    for name, region in settings.regions.items():
        if region.drawn_on and region.space == "run":
            files[f"region {name}"] = stored_path(beside(path, region.drawn_on))
            with at("regions", name, "drawn_on"):
                if not beside(path, region.drawn_on).exists():
                    raise InputError("give t1, template, or an earlier run's folder or image")
    return files


def _read_events(
    paths: Sequence[Path], settings: Protocol, contrasts: Collection[str], tr: float | None
) -> tuple[Protocol, list[Event], list[int]]:
    design, baseline = settings.design, listed(settings.quality.baseline_conditions)
    timing = read_run(
        paths,
        design.events_unit,
        design.events_run,
        tr,
        settings.preprocessing.skip_volumes,
        (design.condition_column, design.amplitude_column),
    )
    for path, found in timing.by_file.items():
        check_onsets(found, tr * settings.volumes if tr and settings.volumes else None, path)
    events = timing.modelled(contrasts, baseline)
    checks.check_events(events)
    for note in timing.notes:
        log.warning("%s", note)
    # The setting may name only conditions of the model, and these are now its baseline.
    if gone := timing.imported.intersection(baseline) - {
        e.trial_type for e in events if e.amplitude
    }:
        left = [name for name in baseline if name not in gone]
        settings = replace(settings, quality=replace(settings.quality, baseline_conditions=left))
    in_volumes = [n for n, e in enumerate(events) if (e.trial_type, e.onset) in timing.in_volumes]
    return settings, events, in_volumes


def _block_events(settings: Protocol, tr: float | None) -> list[Event]:
    unit = tr if settings.design.unit == "volumes" else 1.0
    if unit is None:
        raise MissingChoice(
            "blocks in volumes need the TR; set tr in the protocol, or give --tr", "tr"
        )
    events: list[Event] = []
    for name, blocks in settings.design.blocks.items():
        onsets, repeats = listed(blocks.onsets), range(blocks.count or 1)
        total = len(events) + len(onsets) * len(repeats)
        checks.check_range(total, "the number of events", 1, limits.MAX_EVENTS)
        starts = (onset + n * (blocks.every or 0) for onset in onsets for n in repeats)
        events += [Event(start * unit, blocks.duration * unit, name) for start in starts]
    check_onsets(events, tr * settings.volumes if tr and settings.volumes else None, "the blocks")
    return sorted(events, key=lambda event: event.onset)


def _named(contrasts: Sequence[str]) -> dict[str, str]:
    checks.check_range(len(contrasts), "the number of contrasts", 0, limits.MAX_CONTRASTS)
    named: dict[str, str] = {}
    for text in contrasts:
        name, equals, expression = (part.strip() for part in text.partition("="))
        if not (name and equals and expression):
            raise InputError(f'--contrast {text!r}: write NAME=EXPR, such as faces="face - house"')
        checks.check_name(name, "a contrast name")
        if name in named:
            raise InputError(f"--contrast names {name!r} twice; give each its own name")
        named[name] = expression
    return named


def require_events(setup: Setup) -> None:
    """Raise InputError for contrasts that have no events to go with.

    Parameters
    ----------
    setup : Setup
        As from `load_setup`.
    """
    if setup.protocol.contrasts and setup.events is None:
        raise InputError("contrasts need events; give --events, or events in the protocol")
