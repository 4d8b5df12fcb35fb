"""What a repeat needs of the runs before it, and what they need to know of the repeat."""

from dataclasses import dataclass, field

from boldstream.algorithms.clustering.pooling import Earlier
from boldstream.algorithms.core.lattice import Lattice
from boldstream.algorithms.core.resampling import Image
from boldstream.service.protocols.setup import Setup


@dataclass(frozen=True)
class Repeat:
    """A run that may build on others. ``reference`` and ``lattice`` are on its inner grid."""

    reference: Image
    lattice: Lattice
    setup: Setup


@dataclass(frozen=True)
class EarlierRuns:
    """The runs ``ids``, by contrast, on a repeat's lattice.

    With ``advise_alone`` they do not count for the advice. ``problems`` says why others that were
    asked for are not among them, and ``doubts`` what is wrong with those that are.
    """

    ids: list[str] = field(default_factory=list)
    contrasts: dict[str, Earlier] = field(default_factory=dict)
    advise_alone: bool = False
    problems: list[str] = field(default_factory=list)
    doubts: list[str] = field(default_factory=list)
