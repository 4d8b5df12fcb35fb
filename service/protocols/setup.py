"""A protocol with its files read in: all that a run needs besides its volumes."""

import math
import zlib
from collections.abc import Mapping, Sequence
from pathlib import Path
from typing import Any, Self

import msgspec
import numpy as np
from msgspec import Struct
from msgspec.structs import replace
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F64, Bools, Shape
from boldstream.algorithms.detectors import DETECTORS
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.contrasts import DEFAULT, Contrast, parse_contrast
from boldstream.algorithms.glm.events import Event
from boldstream.service.inputs.file_names import opened_path
from boldstream.service.inputs.settings import at, listed, require
from boldstream.service.protocols.correction import Correction
from boldstream.service.protocols.decoder_file import unpack_model
from boldstream.service.protocols.feedback import Sham
from boldstream.service.protocols.schema import Protocol
from boldstream.streaming.files.images import resample_nearest
from boldstream.streaming.messages import checks

_MAX_MASK_VOXELS = 2**27


class StoredMask(Struct, frozen=True):
    """A mask on its own grid, packed so that it can travel in a message or a journal."""

    shape: Shape
    affine: list[list[float]]
    bits: bytes

    @classmethod
    def pack(cls, mask: NDArray[Any], affine: F64) -> Self:
        spans = [np.flatnonzero(mask.any(axis=others)) for others in ((1, 2), (0, 2), (0, 1))]
        box = mask[tuple(slice(span[0], span[-1] + 1) for span in spans)]
        moved = affine.copy()
        moved[:, 3] = affine @ [*(span[0] for span in spans), 1]
        x, y, z = box.shape
        return cls((x, y, z), moved.tolist(), zlib.compress(np.packbits(box).tobytes()))

    def unpack(self) -> tuple[Bools, F64]:
        count = math.prod(self.shape)
        if min(self.shape) < 1 or count > _MAX_MASK_VOXELS:
            raise InputError(f"a mask cannot have the shape {list(self.shape)}")
        if [len(row) for row in self.affine] != [4] * 4:
            raise InputError("a mask's affine must be 4 x 4")
        checks.check_affine(np.array(self.affine))
        size = math.ceil(count / 8)
        try:
            packed = zlib.decompressobj().decompress(self.bits, size)
        except zlib.error:
            packed = b""
        if len(packed) != size:
            raise InputError("a mask's voxels are damaged")
        voxels = np.unpackbits(np.frombuffer(packed, np.uint8), count=count)
        return voxels.view(np.bool_).reshape(self.shape), np.array(self.affine)

    def on_grid(self, shape: Shape, affine: F64) -> Bools:
        mask: Bools = resample_nearest(*self.unpack(), shape, affine)
        return mask


class Setup(Struct, frozen=True):
    """A protocol together with its events and masks.

    ``events`` of None leaves them to the service. Paths in ``protocol`` are never opened.

    ``files`` has those of images that are read only when needed. No message can set it.
    """

    name: str | None = None
    protocol: Protocol = Protocol()
    events: list[Event] | None = None
    brain: StoredMask | None = None
    masks: dict[str, StoredMask] = {}  # by region
    files: dict[str, str] = {}  # "t1", "template", "atlas", and "region NAME"
    decoder: bytes | None = None  # the content of a model's file
    sham: Sham | None = None  # nothing that the operator sees may depend on this
    in_volumes: list[int] = []  # the places in ``events`` of those that were counted in volumes
    correction: Correction = Correction()
    has_own_events: bool = True  # False if they were given in place of the protocol's

    @classmethod
    def from_message(cls, fields: Mapping[str, Any]) -> "Setup":
        """A checked setup from the ``setup`` of a ``run.start``."""
        try:
            setup = msgspec.convert(fields, Setup)
        except msgspec.ValidationError as error:
            raise InputError(f"bad setup: {error}") from None
        if bool(setup.protocol.decoder and setup.protocol.decoder.model) != bool(setup.decoder):
            raise InputError("bad setup: a decoder's model and its content must be sent together")
        setup.protocol.check(setup.decoded)
        checks.check_events(setup.events or ())
        setup.correction.check()
        if setup.sham:
            setup.sham.course.check()
        if setup.name is not None:
            checks.check_name(setup.name, "the protocol name")
        for name, region in setup.protocol.regions.items():
            if region.mask:
                require(name, setup.masks, "mask for region")
        return replace(setup, files={})

    def overridden(
        self,
        events: Sequence[Event] | None = None,
        contrasts: Mapping[str, str] | None = None,
        tr: float | None = None,
        volumes: int | None = None,
    ) -> "Setup":
        """Return a copy in which the given values replace the present ones.

        Events that were counted in volumes stay on their volumes if the TR changes.
        """
        old = self.protocol
        protocol = replace(
            old,
            contrasts=dict(contrasts or old.contrasts),
            tr=tr or old.tr,
            volumes=volumes or old.volumes,
        )
        if events is not None:
            given = replace(self, protocol=protocol, events=list(events), in_volumes=[])
            return replace(
                given, has_own_events=self.has_own_events and given.events == self.events
            )
        if not (self.events and tr and old.tr and tr != old.tr):
            return replace(self, protocol=protocol)
        counted, ratio = set(self.in_volumes), tr / old.tr
        retimed = [_stretched(e, ratio) if n in counted else e for n, e in enumerate(self.events)]
        return replace(self, protocol=protocol, events=retimed)

    def file(self, kind: str) -> Path | None:
        """The path of one of the ``files``."""
        return opened_path(self.files[kind]) if kind in self.files else None

    @property
    def conditions(self) -> list[str]:
        return sorted({event.trial_type for event in self.events or () if event.amplitude})

    @property
    def nameable(self) -> list[str]:
        """What a contrast may name: the conditions, and those that are listed as not occurring."""
        absent = (e.trial_type for e in self.events or () if e == Event(0, 0, e.trial_type, 0))
        return sorted({*self.conditions, *absent})

    @property
    def decoded(self) -> tuple[str, ...]:
        """The conditions of the decoder's model, if there is one."""
        return unpack_model(self.decoder).conditions if self.decoder else ()

    def contrasts(self) -> list[Contrast]:
        """The protocol's contrasts, or else the default."""
        parsed = []
        for name, expression in self.protocol.contrasts.items():
            with at("contrasts", name):
                parsed.append(parse_contrast(name, expression, self.nameable))
        return parsed or [DEFAULT]

    def check_contrasts(self) -> None:
        """Raise InputError if a contrast cannot be read, or names a condition that is not there."""
        for contrast in self.contrasts():
            if self.events is not None:
                with at("contrasts", contrast.name):
                    contrast.check(self.nameable)
        named = {event.trial_type for event in self.events or ()}
        for name in self.protocol.feedback.cues if self.events else ():
            with at("feedback", "cues", name):
                require(name, named, "condition")
        for name in listed(self.protocol.quality.baseline_conditions) if self.events else ():
            with at("quality", "baseline_conditions"):
                require(name, self.conditions, "condition")

    def region(self, name: str, shape: Shape, affine: F64) -> Bools:
        """A named region's voxels on a grid."""
        spec = self.protocol.regions[name]
        if spec.mask:
            return self.masks[name].on_grid(shape, affine)
        assert spec.centre_mm is not None and spec.radius_mm is not None
        return sphere(spec.centre_mm, spec.radius_mm, shape, affine)

    def with_detectors(self, names: Sequence[str]) -> "Setup":
        """Use these detectors in place of the protocol's, if any are given."""
        for name in names:
            require(name.lower(), DETECTORS, "detector")
        chosen: Any = list(dict.fromkeys(name.lower() for name in names))
        detection = replace(self.protocol.detection, detector=chosen)
        return (
            replace(self, protocol=replace(self.protocol, detection=detection)) if names else self
        )

    @property
    def carried(self) -> list[str]:
        """The regions that a registration must bring into the run."""
        regions = self.protocol.regions.items()
        return [name for name, spec in regions if spec.space != "scanner" and not spec.localiser]

    @property
    def localised(self) -> list[str]:
        """The regions that a localiser defines."""
        return [name for name, spec in self.protocol.regions.items() if spec.localiser]

    @property
    def search(self) -> list[str]:
        return listed(self.protocol.detection.search)


def _stretched(event: Event, ratio: float) -> Event:
    onset, duration = round(event.onset * ratio, 9), round(event.duration * ratio, 9)
    return Event(onset, duration, event.trial_type, event.amplitude)


def sphere(centre_mm: Sequence[float], radius_mm: float, shape: Shape, affine: F64) -> Bools:
    x, y, z = np.indices(shape, sparse=True)
    squares = sum(
        (a * x + b * y + c * z + d - centre) ** 2
        for (a, b, c, d), centre in zip(affine[:3], centre_mm, strict=True)
    )
    return np.asfortranarray(squares <= radius_mm**2 + 1e-6)
