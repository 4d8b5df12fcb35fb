"""The routes that read runs. Images go out on the grid of `Display`, x fastest, in base64."""

import threading
from collections.abc import Callable, Hashable
from contextlib import suppress
from functools import lru_cache
from pathlib import Path
from typing import Any
from urllib.parse import quote

import numpy as np
from msgspec.structs import asdict
from starlette.exceptions import HTTPException
from starlette.requests import Request
from starlette.responses import HTMLResponse, Response
from starlette.routing import Route

from boldstream.algorithms.clustering.regions import label
from boldstream.algorithms.core.arrays import Ints
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.contrasts import parse_contrast
from boldstream.service.inputs.settings import require
from boldstream.service.pipeline.response_words import on_ruling_out
from boldstream.service.pipeline.snapshot import Brain, Snapshot
from boldstream.service.results.display import Display
from boldstream.service.results.report.page import POLICY
from boldstream.service.results.secondary.time_courses import course, slice_offsets
from boldstream.service.results.secondary.trial_averages import trial_averages
from boldstream.service.server.web import describe
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.replies import as_json, route
from boldstream.service.storage import layout, summary
from boldstream.service.storage.visit_record import read_visit, visit_of
from boldstream.streaming.messages.outbound import BrainMap, Map

_LISTED = 200
_KEPT_REPLIES = 16
_Z_STEP = 0.125  # so that a z fits in a byte


class SharedReplies:
    """Makes a reply once, however many consoles ask for it."""

    def __init__(self) -> None:
        self._replies: dict[Hashable, bytes] = {}
        self._lock = threading.Lock()

    def reply(self, key: Hashable, make: Callable[[], object]) -> Response:
        # All consoles ask at the same moment, so the others wait for the first one's answer.
        with self._lock:
            text = self._replies[key] = self._replies.pop(key, b"") or as_json(make())
            if len(self._replies) > _KEPT_REPLIES:
                del self._replies[next(iter(self._replies))]
        return Response(text, media_type="application/json")


class RunRoutes:
    def __init__(self, context: Context) -> None:
        self._context = context
        # Courses are slower and read the disk, so maps must not wait behind them.
        self._maps, self._courses = SharedReplies(), SharedReplies()

    def routes(self) -> list[Route]:
        return [
            route("GET", "/api/status", lambda _: describe.status(self._context)),
            route("GET", "/api/runs", self._list),
            route("GET", "/api/runs/{id}", self._whole),
            route("GET", "/api/runs/{id}/alerts", self._alerts),
            route("GET", "/api/runs/{id}/grid", self._grid),
            route("GET", "/api/runs/{id}/tsnr", self._tsnr),
            route("GET", "/api/runs/{id}/map", self._map),
            route("GET", "/api/runs/{id}/z", self._z),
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
            "slice_numbers": display.slice_numbers,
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

    def _map(self, request: Request) -> Response:
        run, _, display = shown(self._context, request)
        found, whole = chosen_map(run, request), request.query_params.get("only") != "confirmed"

        def reply() -> object:
            described = sparse(found, display, run, confirmed_only=not whole) | {
                "brain": len(found.brain_z),
                "ruled_out": found.ruled_out,
                "least_effect_percent": run.protocol.detection.least_effect_percent,
                "on_ruling_out": on_ruling_out(run, found),
                "laterality": self._laterality(run, found),
            }
            if whole:
                ruled_out = display.image(found.brain_ruled_out).ravel("F")
                described["ruled_out_bits"] = np.packbits(ruled_out).tobytes()
            return described

        return self._maps.reply(("map", found, whole, run.anatomy is None), reply)

    def _laterality(self, run: Snapshot, found: Map) -> object:
        if not run.saved or (folder := self._context.data.folder(run.id)) is None:
            return None
        saved = summary.read_summary(folder)
        contrasts = saved.contrasts if found is run.maps[found.contrast] else saved.pooled
        whole = contrasts[found.contrast].whole_brain if found.contrast in contrasts else None
        return whole and asdict(whole) | {"side": whole.side}

    def _z(self, request: Request) -> Response:
        run, _, display = shown(self._context, request)
        found = chosen_map(run, request)

        def reply() -> object:
            steps = np.rint(np.clip(np.nan_to_num(found.brain_z) / _Z_STEP, -127, 127))
            expression = run.protocol.contrasts.get(found.contrast, "task")
            conditions = {event.trial_type for event in run.events}
            return {
                "index": found.index,
                "step": _Z_STEP,
                "steps": display.image(steps.astype(np.int8)).tobytes("F"),
                # An F contrast has no sign, so its low z is no decrease.
                "signed": not parse_contrast(found.contrast, expression, conditions).is_f,
            }

        return self._maps.reply(("z", found), reply)

    def _course(self, request: Request) -> object:
        run, brain, display = shown(self._context, request)
        asked, z = request.query_params, None
        if name := asked.get("region"):
            require(name, run.regions, "region")
            voxels = run.regions[name]
        else:
            missing = "give a region, or a voxel's place in the flattened grid"
            voxels = np.flatnonzero(display.places == whole_number(request, "voxel", missing))
            found = chosen_map(run, request) if run.maps else None
            if found and len(voxels) and len(found.brain_z):
                z = float(found.brain_z[voxels[0]])
                if tier := {"provisional": 1, "confirmed": 2}.get(asked.get("tier", "")):
                    voxels = _region_of(brain, np.flatnonzero(found.brain_tiers & tier), voxels)
        if not len(voxels):
            return {"voxels": 0}

        def reply() -> object:
            indices, signal, model = course(run, voxels)
            offset = float(slice_offsets(run, voxels).mean())
            return {
                "voxels": len(voxels),
                "z": z,
                "indices": indices,
                "signal": signal.round(3),
                "model": model.round(3),
                "averages": trial_averages(run.events, indices, signal, run.tr, offset),
            }

        # A display stands for the run's brain, and a map for its design.
        state = display, *run.maps.values(), len(run.fitted[0]), len(run.events)
        return self._courses.reply((*state, z, voxels.tobytes()), reply)

    def _report(self, request: Request) -> Response:
        folder = self._context.data.folder(request.path_params["id"])
        if folder is None or not (folder / layout.REPORT).exists():
            raise HTTPException(404, "this run has no report")
        page = (folder / layout.REPORT).read_bytes()
        # The file does not name the visit, as the operator may yet change that.
        if visit := visit_of(folder):
            link = f'<p><a href="/api/visits/{quote(visit.name)}/report">The whole visit</a></p>'
            if any(run.left_out and run.id == folder.name for run in read_visit(visit).runs):
                link = f'<p class="caveat">The operator has left this run out.</p>{link}'
            page = page.replace(b"</h1>", f"</h1>{link}".encode(), 1)
        return HTMLResponse(page, headers={"Content-Security-Policy": POLICY})


def shown(context: Context, request: Request) -> tuple[Snapshot, Brain, Display]:
    run = context.snapshot(request.path_params["id"])
    if run.brain is None:
        raise HTTPException(409, "the run has no reference volume yet")
    return run, run.brain, Display.of(run, run.brain)


def whole_number(request: Request, name: str, otherwise: str) -> int:
    text = request.query_params.get(name, "")
    if not text.isdecimal() or len(text) > 12:
        raise InputError(otherwise)
    return int(text)


def chosen_map(run: Snapshot, request: Request) -> Map:
    name = request.query_params.get("contrast") or next(iter(run.maps), "task")
    require(name, run.maps, "contrast")
    if request.query_params.get("runs") == "pooled":
        require(name, run.pooled, "pooled contrast")
        return run.pooled[name]
    return run.maps[name]


def sparse(
    found: BrainMap, display: Display, run: Snapshot, confirmed_only: bool = False
) -> dict[str, Any]:
    """Describe a map by its active voxels only."""
    active = np.flatnonzero(found.brain_tiers & 2 if confirmed_only else found.brain_tiers)
    regions = [each for each in found.regions if each.tier == "confirmed" or not confirmed_only]
    named = ("index", "contrast", "state", "threshold", "confirmed", "provisional")
    return {name: getattr(found, name) for name in named} | {
        "regions": run.anatomy.located(regions) if run.anatomy else regions,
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
