"""When a map may say that a response is ruled out.

The test behind that takes the design on trust. So it is shown only while nothing casts doubt on
the design, and only if something responded: else a silent brain looks like a task not done.
"""

from collections.abc import Iterable, Mapping
from dataclasses import replace

import numpy as np

from boldstream.algorithms.clustering.mapping import ContrastMap


def any_confirmed(maps: Iterable[ContrastMap]) -> bool:
    return any(found.active["confirmed"].any() for found in maps)


def as_earned(maps: Mapping[str, ContrastMap], is_earned: bool) -> dict[str, ContrastMap]:
    """The maps, with nothing ruled out unless that ``is_earned``."""
    if is_earned:
        return dict(maps)
    return {
        name: replace(found, ruled_out=np.zeros_like(found.ruled_out))
        for name, found in maps.items()
    }
