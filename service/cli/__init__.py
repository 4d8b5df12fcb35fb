"""The ``boldstream`` command."""

import io
import os
import sys

__all__ = ["main"]


def main() -> None:
    """Run a command. A user's mistake gives one line, and exit status 2."""
    # Our matrices are small, and BLAS threads would spin on the core that calibration needs.
    for name in ("OPENBLAS_NUM_THREADS", "MKL_NUM_THREADS", "OMP_NUM_THREADS"):
        os.environ.setdefault(name, "1")
    if isinstance(sys.stdout, io.TextIOWrapper):
        sys.stdout.reconfigure(errors="backslashreplace")  # names that the locale cannot show
    from boldstream.service.cli.app import run

    sys.exit(run(sys.argv[1:]))
