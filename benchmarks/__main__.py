"""Runs boldstream beside its peers, and prints the ratios."""

import argparse
import os
from pathlib import Path

from benchmarks import endurance, export, latency, load, scans

PARTS = ("small", "large", "contrasts", "fast", "long", "runs", "recovery", "watch")


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m benchmarks", description=__doc__)
    parser.add_argument("bold", type=Path, help="a task scan")
    parser.add_argument("events", type=Path)
    parser.add_argument("--mosaic", type=Path, help="a Siemens mosaic file, for the watcher")
    parser.add_argument("--only", action="append", choices=PARTS)
    parser.add_argument("--browser", action="store_true", help="consoles in Chromium, not emulated")
    args = parser.parse_args()
    os.environ.pop("PYTHONDONTWRITEBYTECODE", None)  # an installed copy has its bytecode
    small = scans.recorded(args.bold, args.events)
    parts = {
        "small": lambda: latency.compare(small, 0.2, args.browser),
        "large": lambda: latency.compare(scans.enlarged(small), 0.5, args.browser),
        "contrasts": lambda: load.many_contrasts(small),
        "fast": lambda: load.fast_sequence(scans.fast(small)),
        "long": lambda: endurance.long_run(small),
        "runs": lambda: endurance.many_runs(small),
        "recovery": lambda: endurance.recovery(small),
        "watch": lambda: args.mosaic and export.watch(args.mosaic),
    }
    for name in args.only or PARTS:
        parts[name]()


if __name__ == "__main__":
    main()
