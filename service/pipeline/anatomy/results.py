"""What anatomy adds to a run."""

from collections.abc import Sequence
from dataclasses import dataclass, field

import numpy as np
from msgspec.structs import replace

from boldstream.algorithms.core.resampling import Image, Mapping
from boldstream.service.pipeline.anatomy.names import Parcellation
from boldstream.service.protocols.setup import StoredMask
from boldstream.streaming import Region


@dataclass(frozen=True, eq=False)
class Anatomy:
    """A structural image that is registered to a run.

    ``t1`` is on a finer copy of the run's grid. It is blank away from the brain, so that it shows
    no face.
    """

    t1: Image
    agreement: float | None = None
    to_template: Mapping | None = None

    def located(self, regions: Sequence[Region]) -> list[Region]:
        """Add each peak's position in the template to the regions, if there is a template."""
        if not (self.to_template and regions):
            return list(regions)
        places = self.to_template(np.array([region.peak_mm for region in regions])).tolist()
        return [replace(r, template_mm=tuple(mm)) for r, mm in zip(regions, places, strict=True)]


@dataclass
class Coregistration:
    """The result of a run's coregistration.

    ``masks`` has the carried regions that were found; ``problems`` says why others were not.
    ``parcellation`` is there if the atlas was brought in through the T1.
    """

    anatomy: Anatomy | None = None
    masks: dict[str, StoredMask] = field(default_factory=dict)
    problems: list[str] = field(default_factory=list)
    parcellation: Parcellation | None = None
