"""Which analyses run. Only installed packages, the configuration and flags have a say in that."""

from collections.abc import Callable, Iterator, Sequence
from contextlib import ExitStack, closing, contextmanager
from dataclasses import dataclass
from importlib.metadata import entry_points
from math import inf
from pathlib import Path
from typing import Any

from boldstream.algorithms.errors import InputError
from boldstream.service.plugins import interface
from boldstream.service.plugins.interface import PluginError, PreprocessedVolume, Values
from boldstream.service.plugins.worker import AnalysisProcess, as_fault

GROUP = "boldstream.analyses"
_NONE = "none"
_RECORDED_LIMIT = 30.0  # seconds for a volume of a recording, where only a hang matters


class InlineAnalysis:
    """Stands in for an `AnalysisProcess` in a notebook, whose classes cannot be imported."""

    def __init__(self, analysis: Any) -> None:
        self._analysis = analysis
        self._values: Values = {}

    def is_loaded(self, by: float) -> bool:
        return True

    def give(self, volume: PreprocessedVolume, by: float) -> None:
        try:
            self._values = interface.checked(self._analysis.measure(volume))
        except (Exception, SystemExit) as error:
            raise as_fault(error) from None

    def take(self, by: float) -> Values:
        return self._values

    def close(self) -> None:
        pass


@dataclass(frozen=True)
class Plugin:
    """An analysis that was loaded. ``start`` gives a fresh one for a run.

    ``protocols`` of None means all. ``limit`` is the seconds for a volume; None is half a TR.
    """

    name: str
    start: Callable[[], AnalysisProcess | InlineAnalysis]
    protocols: list[str] | None
    limit: float | None


class _Standby:
    """Keeps a process loaded, so that no run waits for an analysis's imports."""

    def __init__(self, target: str, again: bool) -> None:
        self._target, self._again = target, again
        self.next = AnalysisProcess(target)

    def start(self) -> AnalysisProcess:
        taken = self.next
        if self._again:
            self.next = AnalysisProcess(self._target)
        return taken

    def close(self) -> None:
        self.next.close()


@contextmanager
def open_plugins(names: Sequence[str], live: bool) -> Iterator[list[Plugin]]:
    """Load the installed analyses and the named ones, or raise InputError.

    Unless they are for a ``live`` service, they serve one run.
    """
    with ExitStack() as stack:
        waiting = {
            name: stack.enter_context(closing(_Standby(target, live)))
            for target, name in _targets(names).items()
        }
        plugins = []
        for name, standby in waiting.items():
            try:
                standby.next.is_loaded(inf)
            except PluginError as error:
                raise _unloadable(name, error) from None
            limit = None if live else _RECORDED_LIMIT
            plugins.append(Plugin(name, standby.start, standby.next.protocols, limit))
        yield plugins


def inline_plugin(analysis: Any) -> Plugin:
    """A class or an object, for one run in this process and with no limit on its time."""
    name = getattr(analysis, "__name__", type(analysis).__name__)
    try:
        made = interface.instantiate(analysis)
    except PluginError as error:
        raise _unloadable(name, error) from None
    return Plugin(name, lambda: InlineAnalysis(made), interface.protocols_of(made), inf)


def _targets(names: Sequence[str]) -> dict[str, str]:
    """What to load, each with its name for messages."""
    installed = {
        each.name: f"{each.module}:{each.attr or ''}" for each in entry_points(group=GROUP)
    }
    named = [name.strip() for name in names if name.strip().lower() != _NONE]
    targets: dict[str, str] = {}
    for name in [*(sorted(installed) if len(named) == len(names) else ()), *named]:
        place, attribute = interface.split(installed.get(name, name))
        shown = name
        if place.endswith(".py") and name not in installed:
            if not (path := Path(place).expanduser().absolute()).is_file():
                raise InputError(f"analysis {name}: no such file; check the path")
            place, shown = str(path), path.name + name.removeprefix(place)
        elif name not in installed and not (place and attribute):
            raise InputError(
                f"analysis {name!r}: write FILE.py, FILE.py:CLASS or MODULE:CLASS, or the name of "
                f"an installed one ({', '.join(sorted(installed)) or 'there are none'})"
            )
        targets.setdefault(f"{place}:{attribute}", name if shown in targets.values() else shown)
    return targets


def _unloadable(name: str, error: PluginError) -> InputError:
    return InputError(f"analysis {name} cannot be loaded: it {error}")
