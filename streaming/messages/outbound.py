"""Messages from the service. A number that is not finite travels as null and arrives as None."""

import math
from functools import cached_property
from typing import Any, ClassVar, Literal

import numpy as np
from msgspec import Struct
from numpy.typing import NDArray

from boldstream.algorithms.core.arrays import F32, F64, Bools, Bytes, Shape

MapState = Literal["waiting", "calibrating", "ready"]
Stage = Literal["started", "resumed", "ended", "saved", "refused", "failed"]
_PROVISIONAL, _CONFIRMED = 1, 2


class Region(Struct, frozen=True):
    """One connected set of active voxels.

    Parameters
    ----------
    tier : {"confirmed", "provisional"}
        The tier that its voxels belong to.
    voxels : int
        The number of voxels.
    volume_mm3 : float
        Their volume, in cubic mm.
    peak_z : float
        The highest z.
    peak_mm, centroid_mm : tuple of 3 float
        The positions of the peak and of the centre, in RAS+ mm.
    percent_change : float, optional
        The size of the effect, in percent of the signal.
    p_corrected : float, optional
        The corrected p-value, once the run is saved.
    template_mm : tuple of 3 float, optional
        The peak's position in the template, in mm, if the run is registered to one.
    label : str, optional
        Its anatomical name with its side, such as "left precentral gyrus", once the run has been
        fitted to the atlas. Several names are joined by "; ".
    """

    tier: Literal["confirmed", "provisional"]
    voxels: int
    volume_mm3: float
    peak_z: float
    peak_mm: tuple[float, float, float]
    centroid_mm: tuple[float, float, float]
    percent_change: float | None = None
    p_corrected: float | None = None
    template_mm: tuple[float, float, float] | None = None
    label: str | None = None


class BrainMap(Struct, frozen=True, eq=False, dict=True):
    """One contrast after one volume. Only the voxels in the brain are sent.

    Parameters
    ----------
    run : str
        The run's name.
    index : int
        The last volume that the map includes.
    contrast : str
        The contrast's name.
    shape : tuple of 3 int
        The size of the input's grid.
    affine : ndarray, shape (4, 4)
        Maps voxel indices to RAS+ mm.
    inside : ndarray of uint8
        One bit for each voxel of the grid, x fastest, set within the brain.
    brain_z, brain_tiers : ndarray, shape (brain voxels,)
        The z (float32) and the tiers (uint8) of those voxels.
    state : {"waiting", "calibrating", "ready"}
        It is "waiting" while the contrast cannot be estimated, and "calibrating" while its
        thresholds are being found.
    threshold, provisional_threshold : float, optional
        The thresholds of the confirmed and the provisional tier, as z.
    dof : float, optional
        The degrees of freedom of the fit.
    regions : list of Region
        The active regions.
    """

    run: str
    index: int
    contrast: str
    shape: Shape
    affine: F64
    inside: Bytes
    brain_z: F32
    brain_tiers: Bytes
    state: MapState = "ready"
    threshold: float | None = None
    provisional_threshold: float | None = None
    dof: float | None = None
    regions: list[Region] = []

    @staticmethod
    def pack_tiers(*, provisional: Bools, confirmed: Bools) -> Bytes:
        """Encode tiers as uint8, where bit 0 is provisional and bit 1 is confirmed.

        Parameters
        ----------
        provisional, confirmed : ndarray of bool
            Which voxels are in each tier. Both have the shape of the result.
        """
        tiers = confirmed.astype(np.uint8)
        tiers *= _CONFIRMED
        tiers |= provisional
        return tiers

    @cached_property
    def brain_mask(self) -> Bools:
        """Which voxels are in the brain, as booleans of shape (x, y, z)."""
        bits = np.unpackbits(self.inside, count=math.prod(self.shape))
        return bits.view(np.bool_).reshape(self.shape, order="F")

    @cached_property
    def z(self) -> F32:
        """The z map, as float32 of shape (x, y, z). It is 0 outside the brain."""
        return self._image(self.brain_z)

    @cached_property
    def tiers(self) -> Bytes:
        """The tiers, as uint8 of shape (x, y, z): 1 is provisional, 2 confirmed and 3 both."""
        return self._image(self.brain_tiers)

    @property
    def confirmed_mask(self) -> Bools:
        """Which voxels are confirmed, as booleans of shape (x, y, z)."""
        return (self.tiers & _CONFIRMED).astype(np.bool_)

    @property
    def provisional_mask(self) -> Bools:
        """Which voxels are provisional, as booleans of shape (x, y, z)."""
        return (self.tiers & _PROVISIONAL).astype(np.bool_)

    @cached_property
    def confirmed(self) -> int:
        """The number of confirmed voxels."""
        return int(np.count_nonzero(self.brain_tiers & _CONFIRMED))

    @cached_property
    def provisional(self) -> int:
        """The number of provisional voxels."""
        return int(np.count_nonzero(self.brain_tiers & _PROVISIONAL))

    def _image(self, values: NDArray[Any]) -> NDArray[Any]:
        image = np.zeros(self.shape, values.dtype, order="F")
        image.T[self.brain_mask.T] = values
        return image


class Map(BrainMap, frozen=True, eq=False):
    """The activation map, with a confirmed and a provisional tier.

    A voxel that is neither confirmed nor ruled out is undecided. It adds two fields to `BrainMap`.

    Parameters
    ----------
    ruled_out_bits : bytes
        One bit for each voxel of the brain, in the order of ``brain_z``, set where an effect of
        the protocol's ``least_effect_percent`` or more is excluded. Empty stands for none.
    typical_percent : float, optional
        The median effect in the confirmed voxels, in percent of the signal.
    """

    topic: ClassVar[str] = "map"

    ruled_out_bits: bytes = b""
    typical_percent: float | None = None

    @property
    def core_mask(self) -> Bools:
        """The sharp outline within the confirmed regions, as booleans of shape (x, y, z).

        These voxels are confirmed, and also pass the published rule on the unsmoothed map.
        """
        return np.asarray(self.tiers == _CONFIRMED | _PROVISIONAL)

    @cached_property
    def brain_ruled_out(self) -> Bools:
        """Which voxels are ruled out, as booleans of shape (brain voxels,)."""
        bits = np.frombuffer(self.ruled_out_bits.ljust(len(self.brain_z) // 8 + 1, b"\0"), np.uint8)
        return np.unpackbits(bits, count=len(self.brain_z)).view(np.bool_)

    @property
    def ruled_out_mask(self) -> Bools:
        """Which voxels are ruled out, as booleans of shape (x, y, z)."""
        return self._image(self.brain_ruled_out)

    @property
    def ruled_out(self) -> int:
        """The number of voxels that are ruled out."""
        return int.from_bytes(self.ruled_out_bits).bit_count()


class Opinion(BrainMap, frozen=True, eq=False):
    """A secondary detector's map, which may be some volumes old.

    What it finds is marked provisional, never confirmed. It adds these fields to `BrainMap`.

    Parameters
    ----------
    detector : str
        The detector's name.
    note : str
        Says which error rate the detector controls.
    """

    topic: ClassVar[str] = "opinion"

    detector: str = ""
    note: str = ""


class RegionEffect(Struct, frozen=True):
    """A contrast in a region of interest.

    Parameters
    ----------
    z : float or None
        The z of the region's mean signal, not corrected for repeated looks.
    effect_percent : float or None
        The effect in that signal, in percent.
    confirmed : int
        The number of confirmed voxels in the region.
    confirmed_mm3 : float
        Their volume, in cubic mm.
    ruled_out : int
        The number of its voxels that are ruled out.
    """

    z: float | None
    effect_percent: float | None
    confirmed: int
    confirmed_mm3: float
    ruled_out: int = 0


class RegionSignal(Struct, frozen=True):
    """A region of interest in one volume.

    Parameters
    ----------
    voxels : int
        The region's size within the brain.
    percent_change : float or None
        Its mean signal compared with the latest rest, in percent. None for an excluded volume.
    contrasts : dict of str to RegionEffect
        The effect of each contrast.
    """

    voxels: int
    percent_change: float | None
    contrasts: dict[str, RegionEffect]


class Quality(Struct, frozen=True):
    """Figures for one volume; docs/reference/quality.md defines them in full.

    A figure that cannot be known yet is None.

    Parameters
    ----------
    run : str
        The run's name.
    index : int
        The volume's number, counted from 0.
    motion : tuple of 6 float
        Three translations (mm) and three rotations (radians) from the reference volume.
    framewise_displacement, filtered_displacement : float
        The movement since the last volume in mm, before and after breathing is filtered out.
    dvars : float
        The RMS change since the last volume, where the brain's median is 1000.
    global_signal : float
        The brain's mean signal, in the scanner's units.
    fitted : bool
        Whether the volume entered the model.
    excluded : str
        If it did not, the reason.
    latency_ms : float
        The time from the volume's arrival to this message.
    drift_mm : float
        The head's distance from the reference.
    signal_drift : float
        The change of the global signal since the reference, in percent.
    tsnr : float
        The median temporal signal-to-noise ratio in the brain.
    spikes, dropouts : list of int
        The slices that changed suddenly, and those that lost signal.
    ghost_ratio : float
        The strength of the Nyquist ghost, as a share of the brain's signal.
    task_motion, task_motion_mm : float
        The largest correlation of a motion parameter with the task, and that parameter's swing.
    missing : int
        How many volumes were given up just before this one.
    late_s : float
        The seconds since the previous volume arrived, minus one TR.
    usable : bool
        Whether the volume was fitted, moved little, and had no spike or dropout.
    usable_minutes : float
        How much of the run so far is usable.
    usable_share, recent_usable_share : float
        The usable share (0 to 1) of the run, and of the last minute.
    minutes_to_goal : float
        How much more scanning is needed to reach the protocol's goal.
    regions : dict of str to RegionSignal
        The protocol's regions of interest.
    outputs : dict of str to float
        The volume's feedback values, by name.
    """

    topic: ClassVar[str] = "quality"

    run: str
    index: int
    motion: tuple[float, ...] | None = None
    framewise_displacement: float | None = None
    dvars: float | None = None
    global_signal: float | None = None
    fitted: bool = False
    excluded: str | None = None
    latency_ms: float | None = None
    filtered_displacement: float | None = None
    drift_mm: float | None = None
    signal_drift: float | None = None
    tsnr: float | None = None
    spikes: list[int] = []
    dropouts: list[int] = []
    ghost_ratio: float | None = None
    task_motion: float | None = None
    task_motion_mm: float | None = None
    missing: int = 0
    late_s: float | None = None
    usable: bool = False
    usable_minutes: float = 0.0
    usable_share: float | None = None
    recent_usable_share: float | None = None
    minutes_to_goal: float | None = None
    regions: dict[str, RegionSignal] = {}
    outputs: dict[str, float | None] = {}


class Alert(Struct, frozen=True):
    """Something that the operator should know.

    Parameters
    ----------
    run : str or None
        The run's name, or None if the alert concerns the service or an adapter.
    index : int or None
        The volume at which it was raised.
    id : str
        Identifies the alert. A warning that repeats while it is open keeps its id.
    rule : str
        The name of the rule or check that raised it.
    action : str
        What to do about it, such as "warn".
    message : str
        The text to show.
    details : dict
        The figures behind it.
    acknowledged : bool
        Whether an operator has acknowledged it.
    resent : bool
        True for an open alert that is given to a client when it connects.
    count : int
        How often it has been raised while open.
    """

    topic: ClassVar[str] = "alert"

    run: str | None
    index: int | None
    id: str
    rule: str
    action: str
    message: str
    details: dict[str, Any] = {}
    acknowledged: bool = False
    resent: bool = False
    count: int = 1


class RunState(Struct, frozen=True):
    """A change in a run's state, or a message that the service refused.

    Parameters
    ----------
    run : str or None
        The run's name, if it is known.
    index : int or None
        The run's latest volume, if there is one.
    state : {"started", "resumed", "ended", "saved", "refused", "failed"}
        What happened.
    reason : str, optional
        Why it happened.
    volumes : int, optional
        The planned length of the run.
    folder : str, optional
        Where the results were saved.
    regions : dict of str to list of Region, optional
        With "saved", each contrast's final regions and their corrected p-values.
    id : str, optional
        Tells runs of the same name apart.
    """

    topic: ClassVar[str] = "run"

    run: str | None
    index: int | None
    state: Stage
    reason: str | None = None
    volumes: int | None = None
    folder: str | None = None
    regions: dict[str, list[Region]] | None = None
    id: str | None = None


class Connectivity(Struct, frozen=True):
    """Measures of connectivity among regions. In each matrix, ``[i][j]`` is from region i to j.

    Parameters
    ----------
    run : str
        The run's name.
    index : int
        The last volume that the measures include.
    regions : list of str
        The names of the n regions.
    volumes : int
        How many volumes were used.
    correlation : list of list of float, shape (n, n)
        The correlations of the regions' time courses.
    granger, granger_p : list of list of float, shape (n, n), optional
        Granger causality, and its p-values.
    edge_probability : list of list of float, shape (n, n), optional
        The probability of each edge in a dynamic Bayesian network.
    """

    topic: ClassVar[str] = "connectivity"

    run: str
    index: int
    regions: list[str]
    volumes: int
    correlation: list[list[float]]
    granger: list[list[float]] | None = None
    granger_p: list[list[float]] | None = None
    edge_probability: list[list[float]] | None = None
