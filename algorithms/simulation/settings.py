"""What a simulated run contains. Percentages are of the local or typical brain signal."""

from dataclasses import dataclass

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event

Triple = tuple[float, float, float]


@dataclass(frozen=True, slots=True)
class Sphere:
    """A part of the simulated brain that responds to the task.

    Parameters
    ----------
    centre : tuple of 3 float
        Its position, in RAS+ mm.
    radius : float
        In mm.
    percent : float
        The change of its signal in a long block.
    conditions : tuple of str
        The conditions that it responds to; all by default.
    """

    centre: Triple
    radius: float = 10.0
    percent: float = 3.0
    conditions: tuple[str, ...] = ()


@dataclass(frozen=True, slots=True)
class Jerk:
    """A sudden movement, after which the head stays where it is.

    Parameters
    ----------
    volume : int
        The first volume after the movement.
    translation : tuple of 3 float
        Along x, y and z, in mm.
    rotation : tuple of 3 float
        About x, y and z, in radians.
    """

    volume: int
    translation: Triple = (0.0, 0.0, 0.0)
    rotation: Triple = (0.0, 0.0, 0.0)


@dataclass(frozen=True, slots=True)
class ScanSettings:
    """One run of a `SimulatedScanner`.

    Parameters
    ----------
    tr : float
        The repetition time, in seconds.
    volumes : int
        The length of the run.
    events : tuple of Event
        The task.
    spheres : tuple of Sphere
        Where the brain responds.
    slow_motion : float
        The largest slow excursion of each parameter, in mm (an arc at 50 mm for angles).
    jerks : tuple of Jerk
        Sudden movements.
    drift : float
        The change of the signal from the first volume to the last, in percent.
    noise : float
        The noise's standard deviation, in percent of the median brain signal.
    autocorrelation : float
        The noise's AR(1) coefficient.
    smoothness : float
        The noise's spatial FWHM, in mm.
    unsettled : int
        How many first volumes are still T1-bright, by 30% falling to 3%.
    sampled_at : float
        Volume ``i`` is sampled all at once, at ``(i + sampled_at) * tr`` seconds.
    seed : int
        Seeds the motion and the noise.
    """

    tr: float = 2.0
    volumes: int = 120
    events: tuple[Event, ...] = ()
    spheres: tuple[Sphere, ...] = ()
    slow_motion: float = 0.3
    jerks: tuple[Jerk, ...] = ()
    drift: float = 1.0
    noise: float = 1.5
    autocorrelation: float = 0.3
    smoothness: float = 0.0
    unsettled: int = 0
    sampled_at: float = 0.5
    seed: int = 0

    def __post_init__(self) -> None:
        if not self.tr > 0 or self.volumes < 1:
            raise InputError("a simulated run needs a positive TR and at least one volume")
        if not -1 < self.autocorrelation < 1:
            raise InputError("the noise's autocorrelation must be between -1 and 1")
        for name in ("slow_motion", "noise", "smoothness", "unsettled", "seed"):
            if not getattr(self, name) >= 0:
                raise InputError(f"the simulation's {name} must not be negative")
        if any(jerk.volume < 0 for jerk in self.jerks):
            raise InputError("a jerk's volume must not be negative; the first volume is 0")
