"""The routes for secondary detectors, repeats, anatomy and connectivity."""

import math
from collections.abc import Iterator
from contextlib import suppress
from datetime import datetime
from functools import lru_cache
from itertools import islice
from typing import Any

import numpy as np
from msgspec.structs import replace
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.routing import Route

from boldstream.algorithms.anatomy.surface import SPACING, surface
from boldstream.algorithms.clustering.regions import find_regions
from boldstream.algorithms.core.resampling import Image, inverse
from boldstream.algorithms.detectors import DETECTORS
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.quality.reliability import dice
from boldstream.service.inputs.settings import require
from boldstream.service.pipeline.analysis import LISTED, listed_regions
from boldstream.service.pipeline.anatomy.results import Anatomy
from boldstream.service.pipeline.snapshot import Brain, Snapshot
from boldstream.service.results.display import Display, grey
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.replies import route
from boldstream.service.server.web.run_routes import chosen_map, entry, shown, sparse

_VISIT = 3 * 3600.0  # seconds
_MOST_REPEATS = 7


class SecondaryRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context

    def routes(self) -> list[Route]:
        return [
            route("GET", "/api/runs/{id}/opinion", self._opinion),
            route("GET", "/api/runs/{id}/repeats", self._repeats),
            route("GET", "/api/runs/{id}/t1", self._t1),
            route("GET", "/api/runs/{id}/surface", self._surface),
            route("GET", "/api/runs/{id}/connectivity", self._connectivity),
        ]

    def _opinion(self, request: Request) -> object:
        run, _, display = shown(self._context, request)
        detector, contrast = (
            request.query_params.get("detector", ""),
            chosen_map(run, request).contrast,
        )
        require(detector, DETECTORS, "detector")
        found = self._context.session.secondary.opinion(run.id, run.index, contrast, detector)
        if found is None:
            return {"detector": detector, "pending": True, "note": "", "regions": []}
        return sparse(found, display, run) | {"detector": detector, "note": found.note}

    def _repeats(self, request: Request) -> object:
        run, brain, display = shown(self._context, request)
        own = chosen_map(run, request)
        others = list(islice(self._same_visit(run), _MOST_REPEATS))
        found = self._context.session.secondary.repeats(run.id, own.contrast, others)
        if found is None or not found.masks or not len(own.brain_z):
            note = "Repeats have this protocol and show this head, within three hours."
            verdict = "Working it out" if found is None else "No repeat of this run"
            return {"verdict": verdict, "note": note, "regions": []}
        mine, total = brain.lattice.take(own.confirmed_mask), len(found.masks) + 1
        counts = np.sum([mine, *found.masks], axis=0, dtype=np.float32)
        table = find_regions(brain.lattice, counts == total, own.brain_z, run.affine)
        regions = listed_regions(table, "provisional", run.affine, LISTED)
        tiers, overlaps = (counts > 0).astype(np.uint8), [dice(mine, m) or 0 for m in found.masks]
        return sparse(
            replace(own, brain_z=counts, brain_tiers=tiers, regions=regions), display, run
        ) | {
            "verdict": f"{int((counts == total).sum()):,} voxels confirmed in all {total} runs",
            "note": f"Overlap with the others (Dice): {', '.join(f'{d:.2f}' for d in overlaps)}",
            "detector": "every run",
            "scale": "runs in which confirmed",
            "range": [1, total],
        }

    def _same_visit(self, run: Snapshot) -> Iterator[str]:
        began = datetime.fromisoformat(run.started)
        for folder in self._context.data.saved()[:50]:
            with suppress(InputError, OSError):
                other = entry(folder)
                apart = abs((datetime.fromisoformat(other["started"]) - began).total_seconds())
                if (
                    other["id"] != run.id
                    and other["protocol"] == run.protocol_name
                    and apart < _VISIT
                ):
                    yield other["id"]

    def _t1(self, request: Request) -> object:
        run, _, display = shown(self._context, request)
        if run.anatomy is None:
            raise HTTPException(404, "this run has no T1")
        image = display.turn(run.anatomy.t1.data)
        return {"shape": image.shape, "grey": grey(image, image[image > 0]).tobytes("F")}

    def _surface(self, request: Request) -> object:
        run, brain, display = shown(self._context, request)
        return _cloud(brain, display, run.anatomy)

    def _connectivity(self, request: Request) -> object:
        run = self._context.snapshot(request.path_params["id"])
        found = self._context.session.secondary.network(run.id, run.index)
        return found[0] if found else {"pending": found is None}


@lru_cache(1)
def _cloud(brain: Brain, display: Display, anatomy: Anatomy | None) -> dict[str, Any]:
    points, normals = surface(
        Image(display.turn(brain.mask), display.affine), anatomy.t1 if anatomy else None
    )
    centre = (points.min(axis=0) + points.max(axis=0)) / 2 if len(points) else np.zeros(3)
    return {
        "points": (points - centre).astype("<f4").tobytes(),
        "normals": np.rint(127 * normals).astype(np.int8).tobytes(),
        "centre": centre,
        "radius": math.ceil(np.linalg.norm(points - centre, axis=1).max(initial=10)),
        "spacing": SPACING,
        "to_voxels": inverse(display.affine)[:3],
        "source": "T1" if anatomy else "EPI",
    }
