"""boldstream compile"""

import os

from boldstream.algorithms.errors import InputError
from boldstream.service.cli.output import plain


def compile() -> None:
    """Compile the numerical routines now, so that no start or scan has to wait for that."""
    from boldstream.algorithms.core.jit import cache_folders
    from boldstream.service.pipeline.warm_up import warm_up

    if not all(folders := cache_folders()):
        raise InputError(
            "there is no folder in which the compiled routines can be kept; set NUMBA_CACHE_DIR "
            "to one that this user can write"
        )
    warm_up(lambda line: print(line, flush=True))
    place = plain(os.path.commonpath(folders))
    print(f"The routines are compiled for this processor, and kept under {place}")
