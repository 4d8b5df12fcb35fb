"""Head motion: the brain mask, the choice of reference, registration and reslicing."""

from boldstream.algorithms.motion.corrector import MotionCorrector, Realigned
from boldstream.algorithms.motion.mask import brain_mask
from boldstream.algorithms.motion.rigid import (
    field_of_view_centre,
    framewise_displacement,
    rigid_matrix,
    rigid_parameters,
)
from boldstream.algorithms.motion.steady_state import is_settled

__all__ = [
    "MotionCorrector",
    "Realigned",
    "brain_mask",
    "field_of_view_centre",
    "framewise_displacement",
    "is_settled",
    "rigid_matrix",
    "rigid_parameters",
]
