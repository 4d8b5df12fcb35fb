"""Kills the service at random moments, and counts the volumes lost and the maps that differ."""

import argparse
import os
import shutil
import sys
import tempfile
import time
from collections import Counter
from contextlib import suppress
from pathlib import Path

import numpy as np

from benchmarks.forked import ForkedService
from boldstream.algorithms.simulation import Jerk
from boldstream.service.storage.journal.reader import JournalReader, volume_of
from boldstream.service.storage.journal.records import FILE, Took
from boldstream.streaming import Sender, Volume
from tests import scans
from tests.end_to_end.harness import Service, wait_for

_KILLS_A_RUN = 10
_JERKS = tuple(Jerk(n, (0.0, 1.2 * (-1) ** n, 0.0)) for n in (11, 30, 57))


class Trial:
    """One simulated run, sent once in peace and then again and again to a service that dies."""

    def __init__(self, folder: Path, seed: int) -> None:
        self._folder, self._rng = folder, np.random.default_rng(seed)
        self._volumes: list[Volume] = scans.volumes(jerks=_JERKS)
        self.moments: Counter[str] = Counter()
        (folder / "expected").mkdir()
        with Service(folder / "expected") as service, Sender(service.input) as sender:
            began = time.monotonic()
            sender.start_run("run", scans.EVENTS)
            for volume in self._volumes:
                sender.send(volume)
            sender.end_run("run")
            sender.flush()
            ended = time.monotonic()
            wait_for((service.runs / "run").exists)
        self._volume_s = (ended - began) / len(self._volumes)
        self._save_s, self._expected = time.monotonic() - ended, service.runs / "run"

    def disturbed(self, name: str, kills: int) -> tuple[int, int]:
        """The volumes lost and the maps that differ. The folder is kept if there are any."""
        (folder := self._folder / name).mkdir()
        rng, sent = self._rng, 0
        # The last kills come after the run's end, and so fall into its save.
        ends = sorted(rng.integers(1, len(self._volumes), kills * 4 // 5))
        with ForkedService(folder) as service, Sender(service.input, timeout=300) as sender:
            sender.start_run("run", scans.EVENTS)
            start_s = 0.0
            for kill in range(kills):
                if kill and rng.random() < 0.3:
                    service.start(wait=False)
                    time.sleep(rng.uniform(0, start_s))
                    self._kill(service, "recovery")
                    continue
                if kill:
                    start_s = _start(service)
                end = ends[kill] if kill < len(ends) else len(self._volumes)
                burst = self._send(sender, sent, end)
                sent = end
                if end < len(self._volumes):
                    until = time.monotonic() + rng.uniform(0, max(burst, 1) * self._volume_s)
                    # Writing a checkpoint takes moments, which chance alone would seldom hit.
                    aimed = rng.random() < 0.5
                    while time.monotonic() < until and not (aimed and _in_checkpoint(service)):
                        time.sleep(0.001)
                    self._kill(service, "volumes")
                else:
                    sender.flush()
                    time.sleep(rng.uniform(0, self._save_s))
                    self._kill(service, "after" if (service.runs / "run").exists() else "save")
                start_s = start_s or 0.3
            self._send(sender, sent, len(self._volumes))
            service.start()
            sender.flush()
            wait_for(lambda: not any(service.runs.glob(f".active/*/{FILE}")), 300)
        faults = self._compare(service.runs / "run")
        if not any(faults):
            shutil.rmtree(folder)
        return faults

    def _send(self, sender: Sender, first: int, end: int) -> int:
        for volume in self._volumes[first:end]:
            sender.send(volume)
        if first < end == len(self._volumes):
            sender.end_run("run")
        return end - first

    def _kill(self, service: ForkedService, moment: str) -> None:
        service.stop(kill=True)
        self.moments["checkpoint" if _in_checkpoint(service) else moment] += 1

    def _compare(self, run: Path) -> tuple[int, int]:
        records = JournalReader(run / FILE) if (run / FILE).exists() else ()
        kept = {v.index: v.data for v in (volume_of(r, p) for r, p in records if type(r) is Took)}
        lost = sum(not np.array_equal(kept.get(v.index, ()), v.data) for v in self._volumes)
        maps = list(self._expected.glob("*.nii.gz"))
        assert maps
        same = sum(
            (run / path.name).exists() and (run / path.name).read_bytes() == path.read_bytes()
            for path in maps
        )
        return lost, len(maps) - same


def _in_checkpoint(service: ForkedService) -> bool:
    """Whether this process, and not an earlier one, has a checkpoint half written."""
    with suppress(FileNotFoundError):
        part = service.runs / ".active" / ".checkpoints" / "run.part"
        return part.stat().st_mtime > service.launched
    return False


def _start(service: Service) -> float:
    """The seconds from the service's first words until it is ready."""
    service.start(wait=False)
    began = time.monotonic()
    wait_for(lambda: service.request("/healthz")[0] == 200, 300, 0.03)
    return time.monotonic() - began


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m benchmarks.kills", description=__doc__)
    parser.add_argument("kills", type=int)
    parser.add_argument("--seed", type=int, default=0)
    args = parser.parse_args()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)
    folder = Path(tempfile.mkdtemp(prefix="boldstream-kills-"))
    trial, began = Trial(folder, args.seed), time.monotonic()
    lost = differing = 0
    for done in range(0, args.kills, _KILLS_A_RUN):
        faults = trial.disturbed(f"after-{done}", min(_KILLS_A_RUN, args.kills - done))
        lost, differing = lost + faults[0], differing + faults[1]
        kills = trial.moments.total()
        print(
            f"{kills} kills {dict(trial.moments)}: {lost} volumes lost, {differing} maps differ; "
            f"{(time.monotonic() - began) / kills:.1f} s a kill",
            flush=True,
        )
    if lost or differing:
        print(f"The runs at fault are in {folder}")
        return 1
    shutil.rmtree(folder)
    return 0


if __name__ == "__main__":
    sys.exit(main())
