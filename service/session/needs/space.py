"""Whether the disk has room for a run that has begun."""

from boldstream.service.session.live_run import LiveRun
from boldstream.service.session.needs.need import Need, Results, Surroundings

_SPARE_BYTES = 100 * 2**20
_WITH_RESULTS = 1.5  # times the size of the volumes
_USUAL_VOLUMES = 300


class SpaceNeed(Need):
    """Warns once, at a run's start."""

    rule = "disk_space"

    def __init__(self, around: Surroundings) -> None:
        super().__init__(around)
        self._checked: set[str] = set()

    def for_run(self, live: LiveRun) -> Results:
        around = self._around
        run = live.run
        self._checked.intersection_update(around.runs.open)
        if run.id in self._checked:
            return []
        job = around.jobs.want((self.rule, run.id), around.data.free_bytes, "urgent")
        if not job.done():
            return []
        self._checked.add(run.id)
        volumes = max((run.planned or _USUAL_VOLUMES) - run.volumes, 0)
        needed = _WITH_RESULTS * live.volume_bytes * volumes + _SPARE_BYTES
        if job.result() >= needed:
            return []
        return live.alert_once(
            self.rule,
            f"The disk has {job.result() / 1e6:,.0f} MB free, and this run may need "
            f"{needed / 1e6:,.0f} MB. Free some space now.",
        )
