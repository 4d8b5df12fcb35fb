"""Three open consoles, in a process of their own."""

import contextlib
import json
import multiprocessing
import threading
import urllib.request
from collections.abc import Iterator

from websockets.sync.client import connect

COUNT = 3


@contextlib.contextmanager
def consoles(url: str, browser: bool) -> Iterator[None]:
    context = multiprocessing.get_context("spawn")
    ready, stop = context.Event(), context.Event()
    process = context.Process(target=_browse if browser else _emulate, args=(url, ready, stop))
    process.start()
    try:
        assert ready.wait(120), "the consoles did not open"
        yield
    finally:
        stop.set()
        process.join()


def _emulate(url: str, ready, stop) -> None:
    for _ in range(COUNT):
        threading.Thread(target=_view, args=[url], daemon=True).start()
    ready.set()
    stop.wait()


def _view(url: str) -> None:
    """Asks what the page asks after each volume, as consoles on other machines would."""
    opener, index = urllib.request.build_opener(urllib.request.ProxyHandler({})), None

    def get(part: str) -> dict:
        with opener.open(f"{url}/api/runs/current/{part}") as reply:
            return json.load(reply)

    with connect(url.replace("http", "ws") + "/ws", proxy=None, max_size=None) as feed:
        grid = None
        for text in feed:
            run = json.loads(text).get("run")
            if run and run["reference_index"] is not None and run["index"] != index:
                index, grid = run["index"], grid or get("grid")
                peaks = [r["peak_mm"] for r in get("map")["regions"] if r["tier"] == "confirmed"]
                x, y, z = _voxel(grid, peaks[0]) if peaks else (side // 2 for side in grid["shape"])
                width, height, _ = grid["shape"]
                get(f"course?tier=confirmed&voxel={x + width * (y + height * z)}")


def _voxel(grid: dict, mm: list[float]) -> list[int]:
    import numpy as np

    return [round(v) for v in np.linalg.solve(grid["affine"], [*mm, 1])[:3]]


def _browse(url: str, ready, stop) -> None:
    from playwright.sync_api import sync_playwright

    with sync_playwright() as playwright:
        chromium = playwright.chromium.launch(executable_path="/usr/bin/chromium")
        for _ in range(COUNT):
            chromium.new_page().goto(url)
        ready.set()
        stop.wait()
