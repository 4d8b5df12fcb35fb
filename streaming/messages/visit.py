"""The messages about a visit: how far it has come, and its maps of several runs."""

from typing import ClassVar, Literal

from msgspec import Struct

from boldstream.streaming.messages.outbound import Map


class Pooled(Struct, frozen=True, eq=False):
    """The map of a run together with the earlier runs of its protocol in the visit.

    Parameters
    ----------
    run : str
        The name of the run in progress.
    index : int
        Its last volume that the map includes.
    after : list of str
        The ids of the earlier runs, oldest first.
    map : Map
        The pooled map, on the grid of the run in progress.
    """

    topic: ClassVar[str] = "pooled"

    run: str
    index: int
    after: list[str]
    map: Map


class VisitStep(Struct, frozen=True):
    """One step of a visit's plan.

    Parameters
    ----------
    name, protocol : str
        The step's name, and the protocol of its runs.
    state : {"to do", "running", "done", "repeat"}
        How far it has come, by its runs alone.
    reason : str, optional
        Why it must be repeated.
    decision : {"accepted", "skipped"}, optional
        The operator's decision. With one, the step needs no further run.
    usable_minutes : float
        The sum over its runs that are not left out.
    goal_minutes : float, optional
        The usable minutes that it needs.
    minutes_left : float, optional
        The scanning that it is expected still to take, if that is known.
    """

    name: str
    protocol: str
    state: Literal["to do", "running", "done", "repeat"]
    reason: str | None = None
    decision: Literal["accepted", "skipped"] | None = None
    usable_minutes: float = 0.0
    goal_minutes: float | None = None
    minutes_left: float | None = None


class VisitRun(Struct, frozen=True):
    """One run of a visit.

    Parameters
    ----------
    id : str
        The run's id.
    protocol, step : str or None
        Its protocol, and the step of the plan that it counts for.
    state : {"running", "done", "repeat"}
        It is "done" if, with the runs before it, it gave what was wanted.
    reason : str, optional
        Why it was, or must be, repeated.
    left_out : bool
        Whether it is kept out of the progress and of pooled maps.
    usable_minutes : float
        How much of it is usable.
    verdict : {"good", "doubtful", "failed"}, optional
        Its verdict, once it has ended.
    kept_apart : str, optional
        Why it is not pooled with its repeats, if there is a reason.
    pool_anyway : bool
        Whether the operator has said to pool it all the same.
    started : str, optional
        When it began, in ISO 8601.
    """

    id: str
    protocol: str | None
    step: str | None
    state: Literal["running", "done", "repeat"]
    reason: str | None = None
    left_out: bool = False
    usable_minutes: float = 0.0
    verdict: Literal["good", "doubtful", "failed"] | None = None
    kept_apart: str | None = None
    pool_anyway: bool = False
    started: str | None = None


class Visit(Struct, frozen=True):
    """One subject's runs in one sitting, and what remains of the plan.

    Parameters
    ----------
    run : str or None
        The name of the visit's run in progress, if there is one.
    index : int or None
        That run's latest volume.
    id : str
        The visit's id.
    started : str
        When it began, in ISO 8601.
    ended : str, optional
        When the next visit began.
    plan : str, optional
        The plan's name.
    steps : list of VisitStep
        The plan's steps, in order.
    runs : list of VisitRun
        The runs, oldest first.
    advice : str
        What to do next, in words.
    next_protocol : str, optional
        The protocol that the plan has for this subject's next run.
    usable_minutes : float
        The sum over the runs that are not left out.
    minutes_left : float, optional
        The scanning that the plan is expected still to take, if that is known.
    can_come_out : bool
        Whether there is a plan, no step of it needs another run, and no run is in progress.
    """

    topic: ClassVar[str] = "visit"

    run: str | None
    index: int | None
    id: str
    started: str
    ended: str | None = None
    plan: str | None = None
    steps: list[VisitStep] = []
    runs: list[VisitRun] = []
    advice: str = ""
    next_protocol: str | None = None
    usable_minutes: float = 0.0
    minutes_left: float | None = None
    can_come_out: bool = False
