"""When a run begins to build on the earlier runs of its visit."""

import logging
from collections.abc import Sequence
from concurrent.futures import Future, ThreadPoolExecutor

from boldstream.service.pipeline.earlier import EarlierRuns
from boldstream.service.pipeline.run import Run
from boldstream.service.results.pooling import earlier_runs
from boldstream.service.runtime import lower_priority
from boldstream.service.session.live_run import LiveRun
from boldstream.service.storage.data_folder import DataFolder
from boldstream.streaming import Outbound

log = logging.getLogger(__name__)


class PoolingWorker:
    """Fits earlier runs again in the background, and gives them to the run in progress."""

    def __init__(self, data: DataFolder) -> None:
        self._data = data
        self._thread = ThreadPoolExecutor(1, "pooling", lower_priority)
        self._job: tuple[Run, list[str], Future[EarlierRuns]] | None = None

    def poll(self, live: LiveRun, wanted: list[str], saving: Sequence[str]) -> list[Outbound]:
        """Work towards pooling the runs ``wanted``, once none is still ``saving``. Never waits."""
        if live.failure or wanted == live.asked_after or (repeat := live.run.as_repeat()) is None:
            return []
        if not set(live.asked_after) <= set(wanted):  # a run that is left out goes at once
            live.build_on([], EarlierRuns())
        if not wanted or set(wanted) & set(saving):
            return []
        if self._job is None or self._job[:2] != (live.run, wanted):
            folders = [self._data.root / id for id in wanted]
            self._job = live.run, wanted, self._thread.submit(earlier_runs, folders, repeat, False)
        if not (future := self._job[2]).done():
            return []
        self._job = None
        if error := future.exception():
            log.error("could not pool earlier runs with %r", live.run.name, exc_info=error)
            live.build_on([], EarlierRuns())
            live.asked_after = wanted
            return live.alert("pooling", f"Earlier runs are not pooled with this one: {error}.")
        live.build_on(wanted, earlier := future.result())
        return [alert for problem in earlier.problems for alert in live.alert("pooling", problem)]

    def forget_ended(self) -> None:
        """Let go of the work for a run that has ended."""
        if self._job and self._job[0].ended_by:
            self._job[2].cancel()
            self._job = None

    def close(self) -> None:
        self._thread.shutdown(wait=False, cancel_futures=True)
