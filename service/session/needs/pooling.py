"""When a run begins to build on the earlier runs of its visit."""

from functools import partial

from boldstream.service.pipeline.earlier import EarlierRuns
from boldstream.service.results.pooling import earlier_runs
from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.needs.need import Need, Results


class EarlierRunsNeed(Need):
    """Fits earlier runs again, and gives them to the run in progress."""

    rule = "pooling"

    def for_run(self, live: LiveRun) -> Results:
        around = self._around
        if live is not around.runs.newest or (ids := around.visits.earlier_runs(live.run)) is None:
            return
        wanted = [id for id in ids if id not in around.changing]
        if wanted == live.asked_after or (repeat := live.run.as_repeat()) is None:
            return
        if not set(live.asked_after) <= set(wanted):  # a run that is left out goes at once
            live.build_on([], EarlierRuns())
        if not wanted or set(wanted) & around.unsettled():
            return
        folders = [around.data.root / id for id in wanted]
        work = partial(earlier_runs, folders, repeat, strict=False)
        job = around.jobs.want((self.rule, live.run, *wanted), work, "slow")
        if not job.done():
            return
        if error := job.exception():
            live.build_on([], EarlierRuns())
            live.asked_after = wanted
            yield from live.alert(self.rule, f"Earlier runs are not pooled with this one: {error}.")
            return
        live.build_on(wanted, job.result())
        for problem in job.result().problems:
            yield from live.alert(self.rule, problem)
