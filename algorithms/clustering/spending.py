"""When to test the map against its surrogates, and how much of alpha each test may use."""

import math

_SHARES = 20  # alpha is spent in this many equal shares
_MOST_SURROGATES = 3999
RESERVE = 0.2  # of alpha, kept for a run that outlasts its plan or is repeated
_GROWTH = 1.18  # of the elapsed time from one look to the next, where there is no plan
_PART, _LAST_PART = 1 / 8, 1 / 3  # of the alpha that is left, for a look in a repeat
_DELAY = 3.0  # seconds that a calibration may take
_SHORTEST_PARADIGM = 60.0  # seconds; events that end sooner are only the first of more to come


def horizon(paradigm: float, announced: int | None, tr: float) -> int | None:
    """The volumes over which to spend, given when the last known event ends (s).

    The paradigm decides unless the run is announced as much longer. So the maps are the same
    whether or not a sender knows the run's length, and in a recording that was cut short.
    """
    volumes = math.ceil(paradigm / tr)
    if paradigm < _SHORTEST_PARADIGM or (announced or 0) > 1.25 * volumes:
        return announced
    return volumes


class Spending:
    """A schedule of looks whose shares add up to less than alpha, however long the run.

    One share is the chance ``1 / (surrogates + 1)`` that the real map outranks every surrogate.
    """

    def __init__(self, alpha: float, tr: float) -> None:
        self.surrogates = min(math.ceil(_SHARES / alpha - 1e-9) - 1, _MOST_SURROGATES)
        self.shares = int(alpha * (self.surrogates + 1) + 1e-9)
        self.delay = max(2, math.ceil(_DELAY / tr))  # volumes from a look to its taking effect
        self._left = self.shares
        self._reserve = max(1, round(RESERVE * self.shares))
        self._last: int | None = None
        self._fractions = 0

    @property
    def alpha_left(self) -> float:
        """What has not been spent, and is there for a repeat of the run."""
        return self._left / (self._fractions + 1) / (self.surrogates + 1)

    def share(self, index: int, planned: int | None) -> float:
        """The shares to spend at this volume; 0 if no look is due. The plan may change any time."""
        # The last planned look is early enough to take effect on the last planned volume.
        final = -1 if planned is None else planned - 1 - self.delay
        spare = self._left - self._reserve
        in_plan = spare > 0 and (self._last or 0) < final
        if self._last is not None:
            due = self._last * _GROWTH
            if in_plan:
                # Each look adds the same share of evidence, so early ones are close together.
                # The last look gets two shares.
                due = self._last * (final / max(self._last, 1)) ** (1 / max(spare - 1, 1))
            due = max(round(due), self._last + self.delay)
            if index < (min(due, final) if in_plan else due):
                return 0.0
        self._last = index
        if self._left == 1:
            self._fractions += 1
            return 1 / (self._fractions * (self._fractions + 1))
        spent = spare if in_plan and index >= final else 1
        self._left -= spent
        return float(spent)


class RepeatSpending:
    """Spends what earlier runs of ``seconds`` have left of alpha, on their map pooled with this.

    Each look takes a part of what is left, so that any number of repeats stays within alpha.
    """

    def __init__(self, alpha_left: float, seconds: float, surrogates: int) -> None:
        self.alpha_left, self._earlier, self._surrogates = alpha_left, seconds, surrogates
        self._last = 0.0

    def share(self, seconds: float, last: bool) -> float:
        """The shares for a look after so many seconds of this run; 0 if too little is new."""
        total = self._earlier + seconds
        if total < _GROWTH * self._last and not last:
            return 0.0
        spent = self.alpha_left * (_LAST_PART if last else _PART)
        self._last, self.alpha_left = total, self.alpha_left - spent
        return spent * (self._surrogates + 1)
