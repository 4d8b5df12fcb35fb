"""Keeps a library up with the protocol files on disk."""

import logging
import stat
import threading
from collections.abc import Callable, Iterable, Sequence
from contextlib import suppress
from pathlib import Path

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import SettingsFile, beside, listed
from boldstream.service.protocols.feedback import donors
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.schema import MNI152, Protocol
from boldstream.service.protocols.setup import Setup
from boldstream.service.protocols.visit_plan import VisitPlan, load_plans

log = logging.getLogger(__name__)

# A file is read once it has stood still for one poll. One that is broken or gone may be in the
# middle of being written, so that is believed only after this many.
PATIENCE = 4

_Stamps = list[tuple[int, int, int] | None]


def protocol_files(folder: Path) -> list[Path]:
    """The protocols in a folder, as `load_folder` finds them. Raises OSError."""
    files = (path for path in sorted(folder.iterdir()) if not path.name.startswith("."))
    return [path for path in files if path.suffix.lower() == ".toml"]


class _Watched:
    """One protocol with the files that it names. ``setup`` is the last that was good."""

    def __init__(
        self, path: Path | None, load: Callable[[], Setup], others: Sequence[Path] = ()
    ) -> None:
        self.path, self._load = path, load
        self.files = self._given = [path, *others] if path else list(others)
        self._seen: _Stamps | None = None
        self.setup: Setup | None = None
        self.error: str | None = None
        self.still = 0  # polls since the last change

    def poll(self) -> None:
        stamps = self._stamps()
        self.still, self._seen = self.still + 1 if stamps == self._seen else 0, stamps
        # A failure is tried once more before it is reported, since a share may have stalled.
        if self.still == 1 or (self.error and self.still == PATIENCE):
            self.read()

    def read(self) -> None:
        before = self._stamps()[: len(self._given)]
        self.files = [*self._given, *(_needed(self.path) if self.path else ())]
        # The stamps are from before the reading, so a change during it is seen at the next poll.
        self._seen = before + self._stamps()[len(self._given) :]
        self.still = max(self.still, 1)
        try:
            self.setup, self.error = self._load(), None
        except Exception as error:  # no file may end the watch
            if not isinstance(error, InputError):
                log.exception("could not read %s", self.path)
            self.error = str(error)

    def _stamps(self) -> _Stamps:
        return [_stamp(path) for path in self.files]


class ProtocolWatcher:
    """Reads a folder of protocols now, and again as they change.

    A ``required`` folder must be there and have no broken protocol, or this raises InputError.
    One that is ``forgiving`` only reports broken protocols, in its polls.
    `poll` reads the disk, and `apply` only hands its findings to the library.
    """

    def __init__(
        self,
        library: ProtocolLibrary,
        folder: Path,
        required: bool,
        detectors: Sequence[str] = (),
        forgiving: bool = False,
    ) -> None:
        self.library, self.folder = library, folder
        self._forgiving = forgiving
        self._at_start: list[str] = []
        self._required, self._detectors = required, detectors
        self._lock, self._fixed = threading.Lock(), dict(library.named)
        self._watched: dict[Path, _Watched] = {}
        self._default: _Watched | None = None
        self._plans: Sequence[VisitPlan] = ()
        self._unreadable = 0  # polls in a row
        self._troubles: dict[str, str] = {}
        if required and not forgiving and not folder.is_dir():
            raise InputError(f"{folder}: no such folder of protocols; check the path")
        for path in self._listing() or ():
            watched = self._watched[path] = self._watch(path)
            watched.read()
            if required and watched.error and not forgiving:
                raise InputError(watched.error)
        self._collect()
        self.apply()

    def follow_default(
        self, path: Path | None, load: Callable[[], Setup], others: Sequence[Path] = ()
    ) -> None:
        """Have the default protocol from ``load``, which reads ``path`` and the ``others``."""
        self._default = _Watched(path, load, others)
        self._default.read()
        if self._default.error and not self._forgiving:
            raise InputError(self._default.error)
        self._collect()
        self.apply()

    def with_plans(self, paths: Iterable[Path]) -> list[VisitPlan]:
        """Read these plans, and `keep` their protocols."""
        try:
            plans = load_plans(paths, self.library.named)
            self.keep(plans)
        except InputError as error:
            if not self._forgiving:
                raise
            self._at_start.append(
                f"The next visits will have no plan until the service is restarted. {error}"
            )
            self.keep(plans := [])
        return plans

    def keep(self, plans: Sequence[VisitPlan]) -> None:
        """Add these plans' protocols, which stay even if their files go."""
        self._plans = plans
        for name, setup in (pair for plan in plans for pair in plan.setups.items()):
            if setup.protocol.feedback.allocation and name not in self.library.named:
                raise InputError(
                    f"protocol {name!r} has an allocation, which would be read only once; move it "
                    f"to {self.folder}, where each subject's arm is picked up"
                )
            self._fixed.setdefault(name, setup.with_detectors(self._detectors))
        self._collect()
        self.apply()

    def poll(self) -> list[str]:
        """Read what has changed, and return all that the operator should hear of at present."""
        with self._lock:
            if self._default:
                self._default.poll()
                self._note("", self._default, "the default protocol", True)
            if (present := self._listing()) is not None:
                self._poll_folder(present)
            self._collect()
            return [*self._at_start, *self._troubles.values(), *self._unmet_goals()]

    def needed(self) -> list[Path]:
        """The files and folders that the protocols name, even those that are broken."""
        with self._lock:
            watched = [*self._watched.values(), *filter(None, [self._default])]
            files = [path for each in watched for path in each.files]
            for setup in self._fixed.values():
                files += filter(None, map(setup.file, setup.files))
        return files

    def read(self, path: Path) -> None:
        """Read a file that is known to be whole, without waiting."""
        with self._lock:
            self._watched.setdefault(path, self._watch(path)).read()
            default = self._default
            if default and default.path and default.path.resolve() == path.resolve():
                default.read()
            self._collect()

    def forget_removed(self) -> None:
        """Drop the protocols whose files are known to be gone for good, without waiting."""
        with self._lock:
            self._watched = {path: each for path, each in self._watched.items() if path.exists()}
            self._troubles.clear()  # the next poll finds those that remain
            self._collect()

    def apply(self) -> bool:
        """Bring the library up to date, and say if it changed. Hold the session's lock."""
        library, (default, named) = self.library, self._found
        changed = default is not library.default or named != library.named
        # Runs keep the setup that they began with, and readers the dictionary that they have.
        library.default, library.named = default, named
        return changed

    def _poll_folder(self, present: list[Path]) -> None:
        for path in present:
            self._watched.setdefault(path, self._watch(path))
        planned = {name for plan in self._plans for name in plan.setups}
        for path, watched in list(self._watched.items()):
            watched.poll()
            if path in present:
                self._note(path.name, watched, f"protocol {path.stem!r}", self._required)
            elif watched.still >= PATIENCE and path.stem in planned and watched.setup:
                self._troubles[path.name] = (
                    f"The file of protocol {path.stem!r} has been removed, but a visit's plan "
                    "needs it. It stays in use until the service is restarted."
                )
            elif watched.still >= PATIENCE:
                del self._watched[path]
                self._troubles.pop(path.name, None)

    def _note(self, key: str, watched: _Watched, what: str, required: bool) -> None:
        if watched.error is None:
            self._troubles.pop(key, None)
        elif watched.still >= PATIENCE:
            kept = "The last good version stays in use" if watched.setup else "It is not offered"
            restart = ", and the service cannot be restarted until it is mended" * required
            self._troubles[key] = f"There is a mistake in {what}. {kept}{restart}. {watched.error}"

    def _listing(self) -> list[Path] | None:
        """The folder's protocols, or None if it cannot be read."""
        try:
            found = protocol_files(self.folder) if self._required or self.folder.exists() else []
        except OSError as error:
            self._unreadable += 1
            if self._unreadable > PATIENCE:
                self._troubles["/"] = (
                    f"The protocols folder {self.folder} cannot be read ({error.strerror}). "
                    "The protocols that were in it stay in use."
                )
            return None
        self._unreadable = 0
        self._troubles.pop("/", None)
        return found

    def _unmet_goals(self) -> Iterable[str]:
        for plan in self._plans:
            for run in plan.runs:
                regions = self._found[1][run.protocol].protocol.regions
                if gone := [name for name in listed(run.expect or []) if name not in regions]:
                    yield (
                        f"Plan {plan.name!r} waits for region {gone[0]!r}, which protocol "
                        f"{run.protocol!r} no longer has. Put it back, or restart the service."
                    )

    def _watch(self, path: Path) -> _Watched:
        return _Watched(path, lambda: load_setup(path).with_detectors(self._detectors))

    def _collect(self) -> None:
        default = (self._default and self._default.setup) or self.library.default
        setups = [*(watched.setup for watched in self._watched.values()), default]
        self._found = default, self._fixed | {s.name: s for s in setups if s and s.name}


def named_files(settings: Protocol) -> dict[tuple[str, ...], str | list[str]]:
    """The settings that name files which a protocol needs in order to load."""
    template = settings.anatomy.template
    found: dict[tuple[str, ...], str | list[str] | None] = {
        ("design", "events"): settings.design.events,
        ("preprocessing", "mask"): settings.preprocessing.mask,
        ("anatomy", "template"): None if (template or "").lower() == MNI152 else template,
        ("anatomy", "atlas"): settings.anatomy.atlas,
        ("feedback", "allocation"): settings.feedback.allocation,
        ("decoder", "model"): settings.decoder.model if settings.decoder else None,
    }
    for name, region in settings.regions.items():
        found["regions", name, "mask"] = region.mask
        found["regions", name, "drawn_on"] = region.drawn_on if region.space == "run" else None
    return {place: written for place, written in found.items() if written}


def _needed(path: Path) -> list[Path]:
    with suppress(InputError, OSError, RuntimeError, ValueError):
        if not path.is_file():  # a pipe can be read only once
            return []
        settings = SettingsFile(path).read(Protocol)
        files = [beside(path, n) for names in named_files(settings).values() for n in listed(names)]
        files += [
            beside(path, r.drawn_on)
            for r in settings.regions.values()
            if r.localiser and r.drawn_on
        ]
        if allocation := settings.feedback.allocation:
            files += donors(beside(path, allocation))
        return files
    return []


def _stamp(path: Path) -> tuple[int, int, int] | None:
    try:
        status = path.stat()
    except (OSError, ValueError):
        return None
    if stat.S_ISFIFO(status.st_mode):
        return 0, 0, 0
    return status.st_mtime_ns, status.st_ctime_ns, status.st_size
