"""Named contrasts, from expressions such as ``face - house``."""

import ast
import difflib
import re
from collections.abc import Collection, Iterable
from dataclasses import dataclass

import numpy as np

from boldstream.algorithms.errors import InputError

ALL = ""  # stands for the mean of the conditions seen so far
_LONGEST = 4000
_SYNTAX = (
    "write a weighted sum of conditions such as '(face + body)/2 - house', with ';' between the "
    "rows of an F contrast and quotes around unusual names"
)

Weights = dict[str, float]


@dataclass(frozen=True)
class Contrast:
    """Rows of weights by condition: one for a t contrast, one or more for an F contrast."""

    name: str
    rows: tuple[Weights, ...]
    is_f: bool = False

    def check(self, conditions: Collection[str]) -> None:
        """Raise `InputError` if the contrast names something that is not among ``conditions``."""
        for term in (term for row in self.rows for term in row):
            if term != ALL and term not in conditions:
                by_case = {name.casefold(): name for name in conditions}
                near = difflib.get_close_matches(term.casefold(), by_case, 1)
                hint = f"did you mean {by_case[near[0]]!r}? " if near else ""
                raise InputError(
                    f"contrast {self.name!r} names the unknown condition {term!r}: {hint}"
                    f"the events have {', '.join(map(repr, sorted(conditions))) or 'none'}"
                )


DEFAULT = Contrast("task", ({ALL: 1.0},))


def parse_contrast(name: str, expression: str, conditions: Iterable[str] = ()) -> Contrast:
    """Read an expression. Nothing is evaluated but sums and products with numbers.

    ``;`` separates the rows of an F contrast, and ``F:`` in front makes one of a single row. Unless
    a condition has that name, ``task`` is the mean of all. ``conditions`` need no quotes.
    """
    if len(expression) > _LONGEST:
        raise InputError(f"contrast {name!r} is longer than {_LONGEST} characters")
    known = sorted(set(conditions), key=len, reverse=True)
    text, marked = re.subn(r"^\s*F\s*:", "", expression)
    terms: dict[str, str] = {}

    def stand_in(match: re.Match[str]) -> str:
        quoted, listed, word = match.group("quoted", "listed", "word")
        term = quoted[1:-1] if quoted else listed or (ALL if word == "task" else word)
        terms[f"_{len(terms)}"] = term
        return f" _{len(terms) - 1} "

    # A condition named by a number is a factor where it stands beside * or after /.
    names = "|".join(
        rf"(?<![*/])(?<![*/] ){re.escape(c)}(?! ?\*)" if c.isdigit() else re.escape(c)
        for c in known
    )
    pattern = (
        rf"""(?P<quoted>"[^"]+"|'[^']+')"""
        rf"|(?<![\w.])(?:(?P<listed>{names or '(?!)'})(?![\w.])|(?P<word>[^\W\d][\w.]*))"
    )
    try:
        parts = [part.strip() for part in re.sub(pattern, stand_in, text).split(";")]
        rows = [_weights(ast.parse(part, mode="eval").body, terms) for part in parts if part]
    except (SyntaxError, ValueError, ArithmeticError, RecursionError, MemoryError):
        raise InputError(f"cannot read contrast {name!r} = {expression!r}: {_SYNTAX}") from None
    rows = [{term: weight for term, weight in row.items() if weight} for row in rows]
    if not (rows and all(row and np.isfinite(list(row.values())).all() for row in rows)):
        raise InputError(f"contrast {name!r} = {expression!r} has no usable weights: {_SYNTAX}")
    return Contrast(name, tuple(rows), is_f=bool(marked) or len(rows) > 1)


def _weights(node: ast.expr, terms: dict[str, str]) -> Weights:
    value = _evaluate(node, terms)
    if not isinstance(value, dict):
        raise ValueError("a number is no contrast")
    return value


def _evaluate(node: ast.expr, terms: dict[str, str]) -> Weights | float:
    match node:
        case ast.Name(id=name) if name in terms:
            return {terms[name]: 1.0}
        case ast.Constant(value=int() | float() as number):
            return float(number)
        case ast.UnaryOp(op=ast.USub() | ast.UAdd() as sign, operand=operand):
            return _times(_evaluate(operand, terms), -1.0 if isinstance(sign, ast.USub) else 1.0)
        case ast.BinOp(op=ast.Add() | ast.Sub() as op):
            total, sign_of = _weights(node.left, terms), -1.0 if isinstance(op, ast.Sub) else 1.0
            for term, weight in _weights(node.right, terms).items():
                total[term] = total.get(term, 0.0) + sign_of * weight
            return total
        case ast.BinOp(op=ast.Mult() | ast.Div() as product):
            left, right = _evaluate(node.left, terms), _evaluate(node.right, terms)
            if isinstance(right, float):
                return _times(left, right if isinstance(product, ast.Mult) else 1 / right)
            if isinstance(left, float) and isinstance(product, ast.Mult):
                return _times(right, left)
    raise ValueError("not a weighted sum")


def _times(value: Weights | float, factor: float) -> Weights | float:
    if isinstance(value, dict):
        return {term: weight * factor for term, weight in value.items()}
    return value * factor
