"""The API's routes for the regions that the operator names. docs/reference/api.md lists them."""

from collections.abc import Callable
from typing import Literal

import numpy as np
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.routing import Route

from boldstream.algorithms.clustering.regions import label
from boldstream.algorithms.core.arrays import Bools
from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import Section, require
from boldstream.service.pipeline.snapshot import Brain, Snapshot
from boldstream.service.protocols.schema import Coordinate, Positive
from boldstream.service.protocols.setup import StoredMask, sphere
from boldstream.service.results.display import Display
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.replies import body, route
from boldstream.service.session.visit.visits import NotNow, Visits
from boldstream.service.storage.visit_record import RegionRecord
from boldstream.streaming.messages import checks


class _NewRegion(Section, frozen=True):
    name: str
    run: str
    contrast: str | None = None
    voxel: int | None = None
    runs: Literal["pooled"] | None = None
    centre_mm: tuple[Coordinate, Coordinate, Coordinate] | None = None
    radius_mm: Positive | None = None


class _RegionName(Section, frozen=True):
    name: str


class RegionRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context

    def routes(self) -> list[Route]:
        return [
            route("GET", "/api/regions", lambda _: self._list()),
            route("POST", "/api/regions", self._add),
            route("POST", "/api/regions/remove", self._remove),
        ]

    def _list(self) -> object:
        regions = self._context.session.visits.current.regions
        return [{"name": each.name, "run": each.run, "voxels": each.voxels} for each in regions]

    def _add(self, request: Request) -> object:
        asked = body(request, _NewRegion)
        checks.check_name(asked.name, "the region's name")
        run = self._context.snapshot(asked.run)
        if run.brain is None:
            raise HTTPException(409, "the run has no reference volume yet")
        if asked.voxel is not None and not (asked.centre_mm or asked.radius_mm):
            mask = _confirmed_region(run, run.brain, asked)
        elif asked.voxel is None and asked.centre_mm and asked.radius_mm:
            mask = sphere(asked.centre_mm, asked.radius_mm, run.shape, run.affine) & run.brain.mask
            if not mask.any():
                raise InputError("the sphere has no voxel in the brain; move it, or make it larger")
        else:
            raise InputError("give either voxel, or centre_mm and radius_mm")
        stored = StoredMask.pack(mask, run.affine)
        region = RegionRecord(asked.name.strip(), run.id, run.started, int(mask.sum()), stored)
        return self._change(lambda visits: visits.add_region(region))

    def _remove(self, request: Request) -> object:
        name = body(request, _RegionName).name.strip()
        return self._change(lambda visits: visits.remove_region(name))

    def _change(self, change: Callable[[Visits], None]) -> object:
        """Change the visit's regions, and answer once that is on the disk."""
        with self._context.locked() as session:
            try:
                change(session.visits)
            except NotNow as error:
                raise HTTPException(409, str(error)) from None
            session.status.changed()
        session.visits.store.flush()
        return self._list()


def _confirmed_region(run: Snapshot, brain: Brain, asked: _NewRegion) -> Bools:
    maps = run.pooled if asked.runs else run.maps
    name = asked.contrast or next(iter(maps), "task")
    require(name, maps, "pooled contrast" if asked.runs else "contrast")
    confirmed = np.flatnonzero(brain.lattice.take(maps[name].confirmed_mask))
    places = Display.of(run, brain).places[confirmed].tolist()
    if asked.voxel not in places:
        raise InputError(f"that voxel is in no confirmed region of {name}; use a sphere instead")
    labels, inside = label(brain.lattice, confirmed), np.zeros(brain.lattice.count, bool)
    inside[confirmed[labels == labels[places.index(asked.voxel)]]] = True
    return brain.lattice.image(inside)
