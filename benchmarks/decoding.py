"""How well live decoding does on runs left out: ``python -m benchmarks.decoding FOLDER``.

FOLDER has a folder for each run of one person, with ``bold.nii.gz`` and ``events.tsv``. Each run is
decoded by `analyze --decoder`, without its events, with a model of the other runs.
"""

import csv
import io
import sys
import tempfile
from contextlib import redirect_stderr, redirect_stdout
from pathlib import Path

import numpy as np

from boldstream.service.cli.app import run
from boldstream.service.protocols.decoder_file import pack_model
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.results.training import Training

SKIPPED_S = 2.5  # of each block


def analyze(folder: Path, out: Path, *flags: object) -> Path:
    with redirect_stdout(io.StringIO()), redirect_stderr(errors := io.StringIO()):
        status = run([*map(str, ("analyze", folder / "bold.nii.gz", "--out", out, *flags))])
    if status:
        raise SystemExit(errors.getvalue())
    return out


def measure(data: Path, work: Path) -> tuple[np.ndarray, np.ndarray]:
    """For each scored volume, whether it was right, and the highest probability."""
    folders = sorted(path.parent for path in data.glob("*/bold.nii.gz"))
    runs = [
        read_snapshot(analyze(each, work / each.name, "--events", each / "events.tsv"))
        for each in folders
    ]
    right, sure = [], []
    for folder, left_out in zip(folders, runs, strict=True):
        model, _ = Training([each for each in runs if each is not left_out]).model()
        (work / "model").write_bytes(pack_model(model))
        out = analyze(folder, work / "decoded", "--decoder", work / "model")
        table = (out / "desc-live_timeseries.tsv").read_text("utf-8").splitlines()
        for row in csv.DictReader(table, delimiter="\t"):
            time = int(row["index"]) * left_out.tr
            for event in left_out.events:
                if event.onset + SKIPPED_S <= time < event.onset + event.duration:
                    # A volume without probabilities counts as wrong.
                    cells = [row[f"decoder_{c}"].replace("n/a", "0") for c in model.conditions]
                    found = np.array(cells, float)
                    best = model.conditions[found.argmax()]
                    right.append(bool(found.any()) and best == event.trial_type)
                    sure.append(found.max())
    return np.array(right), np.array(sure)


if __name__ == "__main__":
    with tempfile.TemporaryDirectory() as work:
        right, sure = measure(Path(sys.argv[1]), Path(work))
    print(f"{right.mean():.1%} of {len(right)} volumes right; mean probability {sure.mean():.1%}")
    for low in (0, 0.25, 0.5, 0.75):
        if (used := (sure > low) & (sure <= low + 0.25)).any():
            print(f"  said {sure[used].mean():.0%}, right {right[used].mean():.0%} of {used.sum()}")
