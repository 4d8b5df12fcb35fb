"""A visit's plan: its runs, their protocols, and what counts as done."""

import re
from collections.abc import Iterable, Mapping
from dataclasses import dataclass
from pathlib import Path
from typing import Annotated

from msgspec import Meta

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.file_names import readable
from boldstream.service.inputs.settings import (
    Section,
    SettingError,
    SettingsFile,
    at,
    beside,
    listed,
    require,
)
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.setup import Setup
from boldstream.streaming.files.text import read_text
from boldstream.streaming.messages import checks

Minutes = Annotated[float, Meta(gt=0, le=600)]


class PlannedRun(Section, frozen=True):
    """What is None is taken from the protocol."""

    protocol: str
    name: str | None = None
    expect: str | list[str] | None = None
    usable_minutes: Minutes | None = None
    minutes: Minutes | None = None


class _PlanFile(Section, frozen=True):
    runs: Annotated[list[PlannedRun], Meta(min_length=1, max_length=50)]


@dataclass(frozen=True)
class VisitPlan:
    """``runs`` are filled in from their protocols, which ``setups`` has by name."""

    name: str
    runs: list[PlannedRun]
    setups: dict[str, Setup]


def is_plan(path: Path) -> bool:
    """Whether a settings file is a plan rather than a protocol."""
    return bool(re.search(r"(?im)^\s*(\[\[\s*runs\s*\]\]|runs\s*=\s*\[)", read_text(path)))


def load_plans(paths: Iterable[Path], known: Mapping[str, Setup]) -> list[VisitPlan]:
    """Read plans whose protocols are among the ``known`` ones, or else in files beside them."""
    plans: dict[str, VisitPlan] = {}
    setups = dict(known)
    for path in paths:
        if path.stem in plans:
            raise InputError(f"{path}: two plans are named {path.stem!r}; rename one")
        plans[path.stem] = _load(path, setups)
    return list(plans.values())


def _load(path: Path, setups: dict[str, Setup]) -> VisitPlan:
    file, used = SettingsFile(path), {}
    runs: dict[str, PlannedRun] = {}
    try:
        for number, run in enumerate(file.read(_PlanFile).runs):
            with at("runs", number, "protocol"):
                protocol = _find_protocol(run.protocol, path, setups)
            setup = used[protocol] = setups[protocol]
            with at("runs", number, "name"):
                name = _step_name(run.name, protocol, runs)
            wanted = setup.protocol.detection.expect if run.expect is None else run.expect
            with at("runs", number, "expect"):
                for region in listed(wanted):
                    require(region, setup.protocol.regions, "region")
            goal = run.usable_minutes or setup.protocol.quality.goal_minutes
            runs[name] = PlannedRun(protocol, name, wanted, goal, run.minutes or _length(setup))
    except SettingError as error:
        raise file.locate(error) from None
    return VisitPlan(readable(path.stem), list(runs.values()), used)


def _find_protocol(written: str, plan: Path, setups: dict[str, Setup]) -> str:
    """A protocol's name. One that is read from its file is added to ``setups``."""
    if written in setups:
        return written
    path = beside(plan, written if written.lower().endswith(".toml") else f"{written}.toml")
    if not path.is_file():
        others = f", and the service has only {', '.join(setups)}" if setups else ""
        raise InputError(f"there is no protocol file {path}{others}")
    setup = load_setup(path)
    # A flag may have changed the service's copy, so only the designs are compared.
    if setups.setdefault(readable(path.stem), setup).protocol.design != setup.protocol.design:
        raise InputError(f"another protocol is also named {path.stem!r}; rename one")
    return readable(path.stem)


def _step_name(given: str | None, protocol: str, taken: Mapping[str, PlannedRun]) -> str:
    if given is None:
        names = (protocol, *(f"{protocol} {number}" for number in range(2, len(taken) + 2)))
        return next(name for name in names if name not in taken)
    checks.check_name(given, "the name")
    if given in taken:
        raise InputError(f"two runs are named {given!r}")
    return given


def _length(setup: Setup) -> float | None:
    """The minutes that a run of this protocol takes, if the protocol tells."""
    protocol = setup.protocol
    if protocol.volumes and protocol.tr:
        return protocol.volumes * protocol.tr / 60
    return max((e.onset + e.duration for e in setup.events or ()), default=0.0) / 60 or None
