"""The settings of a protocol file. docs/reference/protocol.md describes each."""

from collections.abc import Collection
from functools import partial
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from boldstream.algorithms.detectors import DetectorName
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.hrf import HrfName
from boldstream.service.inputs.settings import Section, at, listed, require
from boldstream.service.protocols.feedback import OUTPUTS, FeedbackSettings
from boldstream.service.protocols.rules.rule import Rule, check_rules
from boldstream.service.protocols.structures import atlas_file, atlas_region, is_deep
from boldstream.streaming.messages import checks, limits

Positive = Annotated[float, Meta(gt=0, le=1e6)]
NotNegative = Annotated[float, Meta(ge=0, le=1e6)]
Coordinate = Annotated[float, Meta(ge=-1e4, le=1e4)]
Count = Annotated[int, Meta(ge=0, le=limits.MAX_VOLUMES)]

MNI152 = "mni152"
MAX_REGIONS = 64
MAX_RULES = 128


class Blocks(Section, frozen=True):
    """The blocks of one condition: at each of ``onsets``, ``count`` of them ``every`` so often."""

    onsets: NotNegative | list[NotNegative]
    duration: NotNegative
    every: Positive | None = None
    count: Annotated[int, Meta(ge=1, le=5000)] | None = None

    def __post_init__(self) -> None:
        if (self.every is None) != (self.count is None):
            raise InputError("give every and count together")


class Design(Section, frozen=True):
    events: str | list[str] = []
    blocks: Annotated[dict[str, Blocks], Meta(max_length=limits.MAX_CONDITIONS)] = {}
    unit: Literal["seconds", "volumes"] = "seconds"
    events_unit: Literal["seconds", "ms", "volumes"] | None = None
    events_run: Annotated[int, Meta(ge=1)] | None = None
    condition_column: str | None = None
    amplitude_column: str | None = None
    hrf: HrfName = "spm"
    derivatives: Annotated[int, Meta(ge=0, le=2)] = 0
    high_pass_s: NotNegative = 128.0
    motion_regressors: bool = True
    noise: Literal["ar", "white"] = "ar"
    ar_order: Annotated[int, Meta(ge=1, le=8)] | None = None

    def __post_init__(self) -> None:
        if self.unit == "volumes" and not self.blocks:
            raise InputError("unit is only for blocks; for an events file, set events_unit")
        if 0 < self.high_pass_s < 16:
            raise InputError("high_pass_s is a period in seconds: give 16 or more, or 0 for none")


class Preprocessing(Section, frozen=True):
    mask: str | None = None
    skip_volumes: Count = 0
    smoothing_mm: Annotated[float, Meta(ge=0, le=30)] = 0.0
    global_scaling: bool = False
    censor_fd_mm: NotNegative = 0.9
    censor_dvars: NotNegative = 2.0


class Detection(Section, frozen=True):
    alpha: Annotated[float, Meta(ge=0.001, le=0.25)] = 0.05
    s: Annotated[float, Meta(ge=1, le=1e9)] = 4.0
    provisional_s: Annotated[float, Meta(ge=1, le=1e9)] = 6.0
    search: str | list[str] = []
    detector: DetectorName | list[DetectorName] = []
    rft_smoothing_mm: Annotated[float, Meta(ge=0, le=30)] = 8.0
    expect: str | list[str] = []
    least_effect_percent: Annotated[float, Meta(gt=0, le=100)] = 1.0
    remove_global_effect: bool = True
    smoothing_mm: Annotated[float, Meta(ge=0, le=30)] | None = None
    method: Literal["default", "published"] = "default"

    @property
    def detectors(self) -> list[str]:
        return [self.detector] if isinstance(self.detector, str) else list(self.detector)


class QualitySettings(Section, frozen=True):
    usable_fd_mm: Positive = 0.5
    goal_minutes: Positive | None = None
    breathing_per_min: tuple[Positive, Positive] | None = None
    baseline_s: Annotated[float, Meta(gt=0, le=3600)] = 20.0
    baseline_conditions: str | list[str] = []

    def __post_init__(self) -> None:
        if (band := self.breathing_per_min) and not 4 <= band[0] < band[1] <= 90:
            raise InputError("breathing_per_min is a range of breaths a minute, such as [12, 25]")


class RegionSpec(Section, frozen=True):
    """A mask file, some of its labels, a sphere, a structure, or what a localiser confirmed.

    ``drawn_on`` is "t1", "template", or an earlier run; without it, places are the scanner's.
    """

    mask: str | None = None
    label: int | list[int] = []
    centre_mm: tuple[Coordinate, Coordinate, Coordinate] | None = None
    radius_mm: Positive | None = None
    atlas: str | int | None = None
    drawn_on: str | None = None
    localiser: str | None = None
    contrast: str | None = None
    best: Annotated[int, Meta(ge=1)] | None = None
    within: str | None = None

    @property
    def space(self) -> Literal["scanner", "t1", "template", "run", "atlas"]:
        if self.localiser is not None:
            return "run"
        if self.atlas is not None or self.drawn_on is None:
            return "scanner" if self.atlas is None else "atlas"
        word = self.drawn_on.strip().lower()
        return "t1" if word == "t1" else "template" if word == "template" else "run"

    def __post_init__(self) -> None:
        if self.localiser is not None:
            checks.check_name(self.localiser, "the localiser's name")
            if self.mask or self.centre_mm or self.radius_mm or self.atlas or self.label != []:
                raise InputError("to limit a localiser's region, name another region as within")
            if (self.drawn_on or "").strip().lower() in ("t1", "template"):
                raise InputError("with a localiser, drawn_on is the folder of that run's results")
            return
        if (self.contrast, self.best, self.within) != (None, None, None):
            raise InputError("contrast, best and within need localiser, the name of a protocol")
        if self.atlas is not None:
            if self.mask or self.centre_mm or self.radius_mm or self.drawn_on or self.label != []:
                raise InputError("a region of the atlas takes no other setting")
            return
        sphere = (self.centre_mm is not None) + (self.radius_mm is not None)
        if sphere != (0 if self.mask else 2) or (sphere and self.label != []):
            raise InputError("give either mask (and perhaps label), or centre_mm and radius_mm")


class AnatomySettings(Section, frozen=True):
    t1: str | None = None
    template: str | None = None
    atlas: str | None = None
    wait_s: NotNegative = 30.0
    least_agreement: Annotated[float, Meta(ge=0, le=1)] = 0.25
    in_report: bool = False


class ConnectivitySettings(Section, frozen=True):
    regions: Annotated[list[str], Meta(max_length=12)] = []
    order: Annotated[int, Meta(ge=1, le=10)] = 1
    every_s: NotNegative = 10.0


class DecoderSettings(Section, frozen=True):
    """A ``model`` file, or the protocols of the visit's runs that one is trained on."""

    model: str | None = None
    train_on: str | list[str] = []
    conditions: Annotated[list[str], Meta(max_length=limits.MAX_CONDITIONS)] = []

    def __post_init__(self) -> None:
        if bool(self.model) == bool(self.train_on):
            raise InputError("give either model, a file, or train_on, the names of protocols")
        if self.model and self.conditions:
            raise InputError("conditions is only for train_on; a model has its own")
        for name in listed(self.train_on):
            checks.check_name(name, "a protocol's name")


class Protocol(Section, frozen=True):
    series: str | list[str] = []
    tr: float | None = None
    volumes: Annotated[int, Meta(ge=1, le=limits.MAX_VOLUMES)] | None = None
    design: Design = Design()
    preprocessing: Preprocessing = Preprocessing()
    contrasts: Annotated[dict[str, str], Meta(max_length=limits.MAX_CONTRASTS)] = {}
    detection: Detection = Detection()
    regions: Annotated[dict[str, RegionSpec], Meta(max_length=MAX_REGIONS)] = {}
    quality: QualitySettings = QualitySettings()
    anatomy: AnatomySettings = AnatomySettings()
    connectivity: ConnectivitySettings = ConnectivitySettings()
    triggers: Annotated[dict[str, Rule], Meta(max_length=MAX_RULES)] = {}
    decoder: DecoderSettings | None = None
    feedback: FeedbackSettings = FeedbackSettings()

    def for_head(self, scale: float) -> "Protocol":
        """The same, with limits in mm that are at their defaults multiplied by `head_scale`."""
        steps, quality = self.preprocessing, self.quality
        if steps.censor_fd_mm == Preprocessing().censor_fd_mm:
            steps = replace(steps, censor_fd_mm=round(steps.censor_fd_mm * scale, 6))
        if quality.usable_fd_mm == QualitySettings().usable_fd_mm:
            quality = replace(quality, usable_fd_mm=round(quality.usable_fd_mm * scale, 6))
        return replace(self, preprocessing=steps, quality=quality)

    def in_standard_atlas(self, region: RegionSpec) -> bool:
        """Whether a region is of the standard atlas. A site's own atlas has the first claim."""
        own = self.anatomy.atlas and is_deep(region.atlas or "")
        return isinstance(region.atlas, str) and not own

    def check(self, decoded: Collection[str] = ()) -> None:
        """Raise `SettingError` for what the types cannot say.

        ``decoded`` has the conditions of the decoder, if they are known.
        """
        check_output = partial(self._check_output, decoded)
        with at("tr"):
            if self.tr is not None:
                checks.check_tr(self.tr)
        for table in ("contrasts", "regions"):
            for name in getattr(self, table):
                with at(table, name):
                    checks.check_name(name, "the name")
        for setting in ("search", "expect"):
            for name in listed(getattr(self.detection, setting)):
                with at("detection", setting):
                    require(name, self.regions, "region")
        for name in self.connectivity.regions:
            with at("connectivity", "regions"):
                require(name, self.regions, "region")
        for name, region in self.regions.items():
            with at("regions", name):
                if region.within is not None:
                    self._check_within(region.within)
                elif self.in_standard_atlas(region):
                    atlas_region(str(region.atlas))
                    atlas_file()
                elif region.space in ("atlas", "template") and not getattr(
                    self.anatomy, region.space
                ):
                    raise InputError(f"this region needs {region.space} to be set under [anatomy]")
        self.feedback.check(self.regions)
        if self.feedback.output:
            with at("feedback", "output"):
                check_output(self.feedback.output)
        check_rules(self.triggers, self.contrasts or ["task"], self.regions, check_output)

    def _check_output(self, decoded: Collection[str], name: str) -> None:
        """Refuse an output that cannot exist. A lab's own analyses may give any other name."""
        if name.startswith("decoder_") and self.decoder is None:
            raise InputError(f"{name} needs a decoder; add [decoder], or give --decoder")
        if name.startswith("decoder_") and decoded:
            require(name.removeprefix("decoder_"), decoded, "condition of the decoder")
        if name == "feedback" or name.startswith("feedback_"):
            if not self.feedback.has_value:
                raise InputError(f"{name} needs region or output to be set under [feedback]")
            require(name, OUTPUTS, "output")
            if name == "feedback" and self.feedback.allocation:
                raise InputError("with an allocation, the feedback is hidden from rules")
        if name.startswith("percent_change_"):
            require(name.removeprefix("percent_change_"), self.regions, "region")

    def _check_within(self, name: str) -> None:
        if name in self.regions:
            if self.regions[name].localiser:
                raise InputError("within cannot be a region that itself comes from a localiser")
            return
        try:
            atlas_region(name)
        except InputError as error:
            raise InputError(f"within is no region of this protocol, and an {error}") from None
        atlas_file()
