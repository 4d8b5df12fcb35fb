"""Conditions such as ``drift_mm > 3 and minutes < 2``. They are parsed, and never executed."""

import ast
import operator
from collections.abc import Callable, Mapping
from itertools import pairwise

from boldstream.algorithms.errors import InputError

Name = tuple[str, ...]
Variables = Mapping[Name, float | None]
_Value = Callable[[Variables], float | None]
_Test = Callable[[Variables], bool | None]

_LONGEST = 1000
_DEEPEST = 20
_COMPARE: dict[type[ast.cmpop], Callable[[float, float], bool]] = {
    ast.Gt: operator.gt,
    ast.GtE: operator.ge,
    ast.Lt: operator.lt,
    ast.LtE: operator.le,
    ast.Eq: operator.eq,
    ast.NotEq: operator.ne,
}


class Condition:
    """Comparisons joined by and, or and not. One whose variable is unknown holds neither way.

    ``names`` are the variables that it reads: ``confirmed["a b"]`` is ``("confirmed", "a b")``.
    """

    def __init__(self, text: str) -> None:
        self.names: list[Name] = []
        try:
            if len(text) > _LONGEST:
                raise ValueError
            self._holds = self._test(
                ast.parse(" ".join(text.splitlines()).strip(), mode="eval").body
            )
        except (SyntaxError, ValueError, OverflowError, RecursionError, MemoryError):
            raise InputError(
                f"cannot read the condition {text[:80]!r}; compare variables with numbers, as in "
                "'drift_mm > 2.5 and minutes < 3'"
            ) from None

    def __call__(self, variables: Variables) -> bool:
        return self._holds(variables) is True

    def _test(self, node: ast.expr, depth: int = 0) -> _Test:
        if depth > _DEEPEST:
            raise ValueError
        match node:
            case ast.BoolOp(op=op, values=parts):
                return _joined([self._test(p, depth + 1) for p in parts], isinstance(op, ast.Or))
            case ast.UnaryOp(op=ast.Not(), operand=operand):
                inner = self._test(operand, depth + 1)
                return lambda variables: None if (held := inner(variables)) is None else not held
            case ast.Compare(left=left, ops=ops, comparators=rest):
                sides = pairwise(self._value(side) for side in (left, *rest))
                return _joined([_compare(op, *s) for op, s in zip(ops, sides, strict=True)], False)
        raise ValueError

    def _value(self, node: ast.expr) -> _Value:
        match node:
            case ast.Constant(value=int() | float() as written):
                number = float(written)
            case ast.UnaryOp(op=ast.USub(), operand=ast.Constant(value=int() | float() as written)):
                number = -float(written)
            case _:
                self.names.append(name := _name(node))
                return lambda variables: variables.get(name)
        return lambda _: number


def _name(node: ast.expr) -> Name:
    match node:
        case ast.Name(id=word):
            return (word.lower(),)
        case (
            ast.Attribute(value=owner, attr=word)
            | ast.Subscript(value=owner, slice=ast.Constant(value=str() as word))
        ):
            return (*_name(owner), word)
    raise ValueError


def _compare(op: ast.cmpop, left: _Value, right: _Value) -> _Test:
    if type(op) not in _COMPARE:
        raise ValueError

    def test(variables: Variables) -> bool | None:
        a, b = left(variables), right(variables)
        return None if a is None or b is None else _COMPARE[type(op)](a, b)

    return test


def _joined(tests: list[_Test], decisive: bool) -> _Test:
    """``or`` if one true part is ``decisive``, and ``and`` if one false part is."""

    def test(variables: Variables) -> bool | None:
        results = [part(variables) for part in tests]
        return decisive if decisive in results else None if None in results else not decisive

    return test
