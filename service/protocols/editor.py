"""Opening, checking and saving protocols for the browser."""

import threading
from collections.abc import Collection, Iterator
from pathlib import Path
from typing import Annotated, NamedTuple

from msgspec import Meta, Struct
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import Section, SettingsFile, listed, require
from boldstream.service.protocols.draft import DraftCheck, check_draft
from boldstream.service.protocols.folder import (
    MAX_PROTOCOL_BYTES,
    ProtocolFolder,
    SaveConflict,
    changed_on_disk,
    check_file_name,
    version,
)
from boldstream.service.protocols.form import Form, changes, check_map_names, folded, form_of
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.schema import Protocol
from boldstream.service.protocols.structures import atlas_file, atlas_names
from boldstream.service.protocols.toml_edit import edited, leading_comment, with_leading_comment
from boldstream.service.protocols.visit_plan import VisitPlan
from boldstream.streaming.files.text import read_text
from boldstream.streaming.messages import limits

MAX_UPLOAD_BYTES = 2 * 2**20
_PARADIGMS = Path(__file__).with_name("paradigms")

_Name = Annotated[str, Meta(max_length=2 * limits.MAX_NAME_CHARS)]


class Origin(Section, frozen=True):
    """What a draft began as: a protocol at some version, a paradigm, or neither.

    With ``earlier``, it began as the protocol's version of that date, and may have been removed.
    """

    protocol: _Name | None = None
    version: _Name | None = None
    paradigm: _Name | None = None
    earlier: _Name | None = None


class Draft(Section, frozen=True):
    name: _Name = ""
    origin: Origin = Origin()
    form: Form = Form()
    rename: bool = False  # else another name makes a copy


class Opened(Struct):
    """A form, with what the page shows beside it but cannot change."""

    origin: Origin
    form: Form
    notes: str
    unit: str
    timing_files: list[str]
    regions: list[str]
    read_only: str | None
    earlier: list[str]  # the dates of the protocol's earlier versions


class _Original(NamedTuple):
    text: str
    settings: Protocol
    conditions: list[str]
    version: str | None

    @property
    def has_task(self) -> bool:
        return bool(self.settings.design.blocks or self.settings.design.events)


def paradigms() -> dict[str, Path]:
    return {path.stem: path for path in sorted(_PARADIGMS.glob("*.toml"))}


def region_names() -> list[str]:
    """The atlas's regions, without sides; none if it is not installed."""
    try:
        atlas_file()
    except InputError:
        return []
    return atlas_names(sided=False)


class ProtocolEditor:
    """Does one thing at a time, however many pages are open."""

    def __init__(
        self, folder: Path, library: ProtocolLibrary, plans: Collection[VisitPlan] = ()
    ) -> None:
        self.folder = ProtocolFolder(folder)
        self._library = library
        self._plans = plans
        self._lock = threading.Lock()

    def open(self, origin: Origin) -> Opened:
        with self._lock:
            start = self._start(origin)
        settings, form = start.settings, form_of(start.settings, start.conditions)
        regions = [name for name, region in settings.regions.items() if region.atlas != name]
        if origin.paradigm and not region_names():
            form = replace(form, expected=[])
        path = self.folder.find(origin.protocol) if origin.protocol else None
        return Opened(
            replace(origin, version=start.version),
            form,
            leading_comment(start.text),
            settings.design.unit,
            [Path(name.replace("\\", "/")).name for name in listed(settings.design.events)],
            regions,
            self.folder.why_read_only(path),
            list(self.folder.earlier().get(origin.protocol or "", ())),
        )

    def check(self, draft: Draft) -> DraftCheck:
        """Say what is wrong with a draft, leaving its name to `save`."""
        with self._lock:
            try:
                return self._check(draft, "new", self._start(draft.origin))[0]
            except InputError as error:
                return DraftCheck(problem=str(error))

    def save(self, draft: Draft) -> Path:
        """Check and write a draft. Under another name than its origin's, it is a new protocol."""
        with self._lock:
            origin, start = draft.origin, self._start(draft.origin)
            path = self.folder.find(draft.name) if draft.name == origin.protocol else None
            if path and start.version != origin.version:
                raise changed_on_disk(draft.name)
            was = start.version if path else None
            old = self._removable(origin) if draft.rename and not path else None
            path = path or self.folder.new_path(draft.name, list(self._library.named), old)
            place = check_file_name(path.stem, "the protocol's name") if draft.form.uploads else ""
            found, uploads = self._check(draft, place, start)
            if found.problem:
                raise InputError(found.problem)
            if was is None or origin.earlier or found.text != start.text:
                self.folder.write(path, found.text, uploads, was)
            if old:
                self.folder.remove(old, origin.version, path.stem)
            return path

    def remove(self, origin: Origin) -> None:
        with self._lock:
            self.folder.remove(self._removable(origin), origin.version)

    def removed(self) -> dict[str, str]:
        """The protocols that have only earlier versions, each with the date of its last."""
        present = self.folder.files()
        earlier = self.folder.earlier().items()
        return {name: next(iter(dates)) for name, dates in earlier if name not in present}

    def _removable(self, origin: Origin) -> Path:
        name = origin.protocol or ""
        if (path := self.folder.find(name)) is None:
            raise SaveConflict(f"protocol {name!r} is not in the protocols folder")
        if version(path) != origin.version:
            raise changed_on_disk(name)
        if user := next(self._users(name), None):
            raise SaveConflict(f"{user} needs {name!r} under that name. You can save a copy")
        return path

    def _users(self, name: str) -> Iterator[str]:
        if self._library.default.name == name:
            yield "the service's configuration"
        for plan in self._plans:
            if name in plan.setups:
                yield f"the plan {plan.name!r}"
        for other, setup in self._library.named.items():
            protocol = setup.protocol
            localisers = [region.localiser for region in protocol.regions.values()]
            trainers = listed(protocol.decoder.train_on) if protocol.decoder else []
            if other != name and name in (*localisers, *trainers):
                yield f"the protocol {other!r}"

    def _start(self, origin: Origin) -> _Original:
        present = None if origin.protocol is None else self.folder.find(origin.protocol)
        if origin.earlier is not None:
            versions = self.folder.earlier().get(origin.protocol or "", {})
            require(origin.earlier, versions, "earlier version")
            path = versions[origin.earlier]
        elif origin.protocol is not None:
            if present is None:
                raise SaveConflict(f"protocol {origin.protocol!r} is not in the protocols folder")
            path = present
        elif origin.paradigm is not None:
            require(origin.paradigm, paradigms(), "paradigm")
            path = paradigms()[origin.paradigm]
        else:
            return _Original("", Protocol(), [], None)
        mark = version(present or path)
        settings = SettingsFile(path).read(Protocol)
        text, conditions = read_text(path).replace("\u00a0", " "), list(settings.design.blocks)
        if settings.design.events and settings.contrasts:  # names may be written without quotes
            conditions = check_draft(text, self.folder.root, {}).conditions or conditions
        return _Original(text, settings, conditions, mark)

    def _check(
        self, draft: Draft, name: str, start: _Original
    ) -> tuple[DraftCheck, dict[str, bytes]]:
        form = draft.form
        if sum(len(upload.content) for upload in form.uploads) > MAX_UPLOAD_BYTES:
            raise InputError(
                f"the timing files are past {MAX_UPLOAD_BYTES >> 20} MiB; are they the right ones?"
            )
        paths = self.folder.upload_paths(name, form.uploads)
        uploads = {path: upload.content for path, upload in zip(paths, form.uploads, strict=True)}
        text = edited(start.text, changes(start.settings, start.conditions, form, paths))
        if form.notes is not None:
            text = with_leading_comment(text, form.notes)
        if len(text.encode()) > MAX_PROTOCOL_BYTES:
            raise InputError("the protocol is too large; put its times in a timing file")
        found = check_draft(text, self.folder.root, uploads)
        try:
            old = form_of(start.settings, start.conditions)
            check_map_names(old, form, found.conditions or [])
        except InputError as error:
            found.problem = found.problem or str(error)
            found.doubts = [doubt for doubt in found.doubts if doubt != str(error)]
        replaces = draft.rename or draft.name == draft.origin.protocol
        if replaces and start.has_task and not (found.conditions or found.problem):
            found.problem = (
                f"that would leave {draft.origin.protocol!r} with no task. Give it its timing, or "
                "save this as a copy under another name"
            )
        renamed = draft.origin.protocol if draft.rename else None
        for other, setup in self._library.named.items():
            shared = {*map(folded, form.series)} & {*map(folded, listed(setup.protocol.series))}
            if shared and other not in (draft.name, renamed):
                found.doubts.append(
                    f"protocol {other!r} is also for series named {min(shared)!r}, so such a "
                    "series may get the wrong one"
                )
        return found, uploads
