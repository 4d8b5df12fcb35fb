"""The routes that read runs. Images go out on the grid of `Display`, x fastest, in base64."""

import math
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any

import numpy as np
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import FileResponse, Response
from starlette.routing import Route

from boldstream.algorithms.clustering.regions import label
from boldstream.algorithms.core.arrays import Ints
from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import require
from boldstream.service.pipeline.snapshot import Brain, Snapshot
from boldstream.service.results.display import Display
from boldstream.service.results.secondary.time_courses import course
from boldstream.service.server.web import describe
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.replies import route
from boldstream.service.storage import layout, summary
from boldstream.streaming.messages.outbound import BrainMap, Map

_LISTED = 200
_REPORT_POLICY = "default-src 'none'; style-src 'unsafe-inline'; img-src data:"


class RunRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context

    def routes(self) -> list[Route]:
        return [
            route("GET", "/api/status", lambda _: describe.status(self._context)),
            route("GET", "/api/runs", self._list),
            route("GET", "/api/runs/{id}", self._whole),
            route("GET", "/api/runs/{id}/alerts", self._alerts),
            route("GET", "/api/runs/{id}/grid", self._grid),
            route("GET", "/api/runs/{id}/tsnr", self._tsnr),
            route("GET", "/api/runs/{id}/map", self._map),
            route("GET", "/api/runs/{id}/course", self._course),
            route("GET", "/api/runs/{id}/report", self._report),
        ]

    def _list(self, _: Request) -> object:
        rows = []
        for folder in self._context.data.saved()[:_LISTED]:
            with suppress(InputError, OSError):
                rows.append(entry(folder))
        return rows

    def _whole(self, request: Request) -> object:
        run = self._context.snapshot(request.path_params["id"])
        return {"run": describe.outline(run), "events": run.events, "rows": run.rows}

    def _alerts(self, request: Request) -> object:
        return self._context.snapshot(request.path_params["id"]).alerts

    def _grid(self, request: Request) -> object:
        _, _, display = shown(self._context, request)
        return {
            "shape": display.shape,
            "affine": display.affine,
            "slice_axis": display.slice_axis,
            "box": display.box,
            "grey": display.grey.tobytes("F"),
        }

    def _tsnr(self, request: Request) -> object:
        run, brain, display = shown(self._context, request)
        image = run.tsnr()
        assert image is not None
        top = max(10 * np.ceil(np.quantile(image[brain.mask], 0.98) / 10), 10)
        levels = np.clip(display.turn(image) * (255 / top), 0, 255).astype(np.uint8)
        return {"shape": display.shape, "top": top, "grey": levels.tobytes("F")}

    def _map(self, request: Request) -> object:
        run, _, display = shown(self._context, request)
        found = chosen_map(run, request)
        ruled_out = np.zeros(math.prod(display.shape), bool)
        ruled_out[display.places[np.flatnonzero(found.brain_ruled_out)]] = True
        return sparse(found, display, run) | {
            "brain": len(found.brain_z),
            "ruled_out": found.ruled_out,
            "ruled_out_bits": np.packbits(ruled_out).tobytes(),
            "least_effect_percent": run.protocol.detection.least_effect_percent,
        }

    def _course(self, request: Request) -> object:
        run, brain, display = shown(self._context, request)
        asked, z = request.query_params, None
        if name := asked.get("region"):
            require(name, run.regions, "region")
            voxels = run.regions[name]
        else:
            if not (voxel := asked.get("voxel", "")).isdecimal() or len(voxel) > 12:
                raise InputError("give a region, or a voxel's place in the flattened grid")
            voxels = np.flatnonzero(display.places == int(voxel))
            found = chosen_map(run, request) if run.maps else None
            if found and len(voxels) and len(found.brain_z):
                z = float(found.brain_z[voxels[0]])
                if tier := {"provisional": 1, "confirmed": 2}.get(asked.get("tier", "")):
                    voxels = _region_of(brain, np.flatnonzero(found.brain_tiers & tier), voxels)
        if not len(voxels):
            return {"voxels": 0}
        indices, signal, model = course(run, voxels)
        return {
            "voxels": len(voxels),
            "z": z,
            "indices": indices,
            "signal": signal.round(3),
            "model": model.round(3),
        }

    def _report(self, request: Request) -> Response:
        folder = self._context.data.folder(request.path_params["id"])
        if folder is None or not (folder / layout.REPORT).exists():
            raise HTTPException(404, "this run has no report")
        headers = {"Content-Security-Policy": _REPORT_POLICY}
        return FileResponse(folder / layout.REPORT, headers=headers)


def shown(context: Context, request: Request) -> tuple[Snapshot, Brain, Display]:
    run = context.snapshot(request.path_params["id"])
    if run.brain is None:
        raise HTTPException(409, "the run has no reference volume yet")
    return run, run.brain, Display.of(run, run.brain)


def chosen_map(run: Snapshot, request: Request) -> Map:
    name = request.query_params.get("contrast") or next(iter(run.maps), "task")
    require(name, run.maps, "contrast")
    if request.query_params.get("runs") == "pooled":
        require(name, run.pooled, "pooled contrast")
        return run.pooled[name]
    return run.maps[name]


def sparse(found: BrainMap, display: Display, run: Snapshot) -> dict[str, Any]:
    """Describe a map by its active voxels only."""
    active = np.flatnonzero(found.brain_tiers != 0)
    named = ("index", "contrast", "state", "threshold", "confirmed", "provisional")
    return {name: getattr(found, name) for name in named} | {
        "regions": run.anatomy.located(found.regions) if run.anatomy else found.regions,
        "voxels": display.places[active].astype("<u4").tobytes(),
        "z": found.brain_z[active].astype("<f4").tobytes(),
        "tiers": found.brain_tiers[active].tobytes(),
    }


def _region_of(brain: Brain, active: Ints, voxel: Ints) -> Ints:
    """The region that holds a voxel, or the voxel alone if it is in none."""
    if voxel[0] not in active:
        return voxel
    labels = label(brain.lattice, active)
    region: Ints = active[labels == labels[active == voxel[0]]]
    return region


def entry(folder: Path) -> dict[str, Any]:
    """A finished run, as it is listed."""
    return _entry(folder, (folder / summary.FILE).stat().st_mtime_ns)


@lru_cache(maxsize=2 * _LISTED)
def _entry(folder: Path, _: int) -> dict[str, Any]:
    found = summary.read_summary(folder)
    named = ("run", "started", "protocol", "volumes", "ended_by")
    return {"id": folder.name} | {name: getattr(found, name) for name in named}
