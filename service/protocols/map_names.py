"""Whether a map's name says the opposite of its contrast."""

import re
from collections.abc import Collection, Mapping

_VERSUS = re.compile(r"\s(?:over|vs\.?|versus|minus|than|gt|-)\s|>", re.I)
_SIDES = {"left": "left", "l": "left", "right": "right", "r": "right"}
# The right hand is in the left cortex, so such a name may well have the other side.
_OF_THE_BRAIN = re.compile(r"\b(cortex|gyrus|lobe|hemisphere|brain|[MSV]1)\b", re.I)


def misnomer(name: str, weights: Mapping[str, float], conditions: Collection[str]) -> str | None:
    """What is wrong with the name of a contrast that has these weights, if anything."""
    more = {condition for condition, weight in weights.items() if weight > 0}
    less = {condition for condition, weight in weights.items() if weight < 0}
    first, *rest = _VERSUS.split(_in_words(name), maxsplit=1)
    named_more = _named(first, conditions)
    named_less = _named("".join(rest), conditions)
    is_another = bool(named_more and more) and not named_more & more
    is_wrong_way = bool(named_less & more) or bool(rest and named_more & less)
    has_other_baseline = bool(named_less and less) and not named_less & less
    is_another |= len(_sides(first)) == 1 and bool(_sides(" ".join(more)) - _sides(first))
    if _OF_THE_BRAIN.search(name) and _sides(first):
        is_another = False
    if not (is_another or is_wrong_way or has_other_baseline):
        return None
    shown = f"{' and '.join(sorted(more)) or 'rest'} over {' and '.join(sorted(less)) or 'rest'}"
    return f"the map named {name!r} shows {shown}; change its name or its conditions"


def _in_words(name: str) -> str:
    """With spaces between the words of leftVsRight or left_vs_right."""
    return re.sub(r"_|(?<=[a-z])(?=[A-Z])", " ", name)


def _sides(text: str) -> set[str]:
    words = re.findall(r"\w+", _in_words(text).lower())
    return {_SIDES[word] for word in words if word in _SIDES}


def _named(text: str, conditions: Collection[str]) -> set[str]:
    found = set()
    # A longer name goes first, so that "left foot" is not also taken for "left".
    for condition in sorted(conditions, key=len, reverse=True):
        text, count = re.subn(
            rf"(?<![^\W_]){re.escape(_in_words(condition))}(?![^\W_])", " ", text, flags=re.I
        )
        if count:
            found.add(condition)
    return found
