"""Copying the state of our own objects into plain values and arrays, and putting it back.

Everything that an object holds is copied unless it is known to be fixed, so new state cannot be
forgotten. Functions, threads and files are never stored. State is therefore put back onto a
newly made object of the same kind, which supplies those.
"""

import json
import sys
from collections import deque
from collections.abc import Callable, Iterable, Mapping
from dataclasses import dataclass, field, fields, is_dataclass
from functools import partial
from types import GenericAlias
from typing import Any

import msgspec
import numpy as np
from numpy.typing import NDArray

from boldstream.algorithms.core.deferred import Defer

Node = Any  # a plain value, or a list that begins with a tag

_PLAIN = (type(None), bool, int, float, str, bytes)
_SEQUENCES: dict[str, type] = {"list": list, "tuple": tuple, "set": set}
_ABSENT = object()
_ENCODER = msgspec.msgpack.Encoder(enc_hook=lambda number: number.item())


class StateError(Exception):
    """Some state cannot be copied, or does not fit the object that it is put back on."""


@dataclass(frozen=True)
class Kinds:
    """The types that are treated specially.

    ``fixed`` ones are not copied, and the new object must have its own in their place.
    ``optional`` ones are not copied either, but it need not have them. ``rows`` are immutable, and
    fill long lists, which are copied in one go. ``background`` ones belong to the jobs of a
    `Defer`, and share only what is fixed with the rest.
    """

    fixed: tuple[type, ...] = ()
    optional: tuple[type, ...] = ()
    rows: tuple[type, ...] = ()
    background: tuple[type, ...] = ()


@dataclass
class State:
    """``tree`` refers to ``arrays`` and ``parts`` by number."""

    tree: Node
    arrays: list[NDArray[Any]] = field(default_factory=list)
    parts: list["State"] = field(default_factory=list)


def copy_state(root: object, kinds: Kinds, defer: Defer) -> Callable[[], State]:
    """Copy the state as it is now. The result waits for the parts that ``defer`` copies."""
    copier = _Copier(kinds, root)
    tree = copier.node(root)
    parts = [defer(partial(_copy_part, part, kinds)) for part in copier.background]
    return lambda: State(tree, copier.arrays, [part() for part in parts])


def _copy_part(root: object, kinds: Kinds) -> State:
    copier = _Copier(kinds, root)
    return State(copier.node(root), copier.arrays)


def restore_state(state: State, root: object, kinds: Kinds) -> None:
    """Give ``root`` this state. After a StateError it is of no use."""
    _Restorer(state, kinds).value(state.tree, root)


class _Copier:
    def __init__(self, kinds: Kinds, root: object) -> None:
        self._kinds, self._root = kinds, root
        self._seen: dict[int, tuple[int, object]] = {}  # holding an object keeps its id unique
        self.arrays: list[NDArray[Any]] = []
        self.background: list[object] = []
        self._by_owner: dict[int, list[NDArray[Any]]] = {}

    def node(self, value: Any) -> Node:
        kind = type(value)
        if kind in _PLAIN:
            return value
        if isinstance(value, np.generic):
            return ["number", value.dtype.str, value.tobytes()]
        if isinstance(value, self._kinds.optional):
            return ["optional"]
        if seen := self._seen.get(id(value)):
            return ["same", seen[0]]
        self._seen[id(value)] = len(self._seen), value
        if isinstance(value, self._kinds.fixed):
            return ["fixed", _name(kind)]
        if isinstance(value, self._kinds.background) and value is not self._root:
            self.background.append(value)
            return ["part", len(self.background) - 1]
        return self._contents(value, kind)

    def _contents(self, value: Any, kind: type) -> Node:
        if kind is np.ndarray and not value.dtype.hasobject:
            self._refuse_views(value)
            self.arrays.append(value.copy("A"))
            return ["array", len(self.arrays) - 1]
        if kind in _SEQUENCES.values():
            return [kind.__name__, self._items(value)]
        if kind is deque:
            return ["deque", self._items(value), value.maxlen]
        if kind is dict:
            return ["dict", self._items(value), self._items(value.values())]
        if kind is np.random.Generator:
            return ["generator", json.dumps(value.bit_generator.state)]
        if kind.__module__.startswith("boldstream."):
            attributes = _attributes(value).items()
            return ["object", _name(kind), {name: self.node(each) for name, each in attributes}]
        if callable(value):
            _refuse_hidden_state(value)
            return ["fixed", None]
        raise StateError(f"a {kind.__name__} cannot be copied")

    def _refuse_views(self, array: NDArray[Any]) -> None:
        """Two arrays that share memory would come back as two that do not."""
        owner = array.base if isinstance(array.base, np.ndarray) else array
        others = self._by_owner.setdefault(id(owner), [])
        if array.flags.writeable and any(np.shares_memory(array, other) for other in others):
            raise StateError(f"an array of shape {array.shape} shares memory with another")
        others.append(array)

    def _items(self, values: Iterable[Any]) -> Node:
        items = list(values)
        kinds = set(map(type, items))
        if kinds <= {*_PLAIN}:
            return ["plain", items]
        if len(kinds) == 1 and (kind := kinds.pop()) in self._kinds.rows:
            return ["rows", _name(kind), _ENCODER.encode(items)]
        return ["nodes", [self.node(each) for each in items]]


class _Restorer:
    """Each method is given a node and ``own``, which the new object has in that place."""

    def __init__(self, state: State, kinds: Kinds) -> None:
        self._state, self._kinds = state, kinds
        self._made: list[Any] = []
        self._reused: set[int] = set()

    def value(self, node: Node, own: Any) -> Any:
        match node:
            case ["number", dtype, content]:
                return np.frombuffer(content, dtype)[0]
            case ["optional"]:
                return own
            case ["same", number]:
                if (made := self._made[number]) is _ABSENT:
                    raise StateError("a container holds itself")
                return made
            case [*_]:
                self._made.append(_ABSENT)
                number = len(self._made) - 1
                made = self._made[number] = self._make(node, own, number)
                return made
        return node

    def _make(self, node: Node, own: Any, number: int) -> Any:
        match node:
            case ["fixed", name] if _name(type(own)) == name or (name is None and callable(own)):
                return own
            case ["part", part]:
                restore_state(self._state.parts[part], own, self._kinds)
                return own
            case ["array", array]:
                return self._state.arrays[array]
            case ["deque", items, longest]:
                return deque(self._items(items, own), longest)
            case ["dict", keys, values]:
                keys, own = self._items(keys, None), own if isinstance(own, dict) else {}
                values = self._items(values, [own.get(key) for key in keys])
                return dict(zip(keys, values, strict=True))
            case ["generator", text]:
                generator = np.random.default_rng()
                generator.bit_generator.state = json.loads(text)
                return generator
            case ["object", name, attributes]:
                return self._object(_class(name), attributes, own, number)
            case [tag, items] if tag in _SEQUENCES:
                return _SEQUENCES[tag](self._items(items, own))
        raise StateError(f"the new object lacks a {node[1] or 'function'}")

    def _items(self, node: Node, own: Any) -> list[Any]:
        if node[0] == "plain":
            return list(node[1])
        if node[0] == "rows":
            return list(msgspec.msgpack.decode(node[2], type=GenericAlias(list, _class(node[1]))))
        own = iter(own if isinstance(own, list | tuple | deque) else ())
        return [self.value(each, next(own, None)) for each in node[1]]

    def _object(self, kind: Any, attributes: Mapping[str, Node], own: Any, number: int) -> Any:
        before = _attributes(own) if type(own) is kind else {}
        values = ((k, self.value(node, before.get(k, _ABSENT))) for k, node in attributes.items())
        if issubclass(kind, tuple | msgspec.Struct):
            return kind(**dict(values))
        # Functions are bound to the new object's own parts, so those must stay. Values are shared.
        is_value = is_dataclass(kind) and kind.__dataclass_params__.frozen  # type: ignore[union-attr]
        made = own if before and not is_value and id(own) not in self._reused else None
        made = self._made[number] = object.__new__(kind) if made is None else made
        self._reused.add(id(made))
        for name, value in values:
            if value is not _ABSENT:
                object.__setattr__(made, name, value)
        return made


def _refuse_hidden_state(function: Callable[..., object]) -> None:
    """A function comes back as the new object made it, so a change in its closure would be lost."""
    for cell in getattr(function, "__closure__", None) or ():
        if isinstance(cell.cell_contents, list | dict | set | deque | np.ndarray):
            raise StateError(f"{function.__qualname__} keeps state in its closure")


def _attributes(value: Any) -> dict[str, Any]:
    names = getattr(value, "__struct_fields__", None) or getattr(value, "_fields", None)
    if not names and hasattr(value, "__dict__"):
        return dict(vars(value))
    return {name: getattr(value, name) for name in names or (f.name for f in fields(value))}


def _name(kind: type) -> str:
    return f"{kind.__module__}:{kind.__qualname__}"


def _class(name: str) -> Any:
    """Only a class that we define and have loaded, so that a file can run no other code."""
    module, _, inside = name.partition(":")
    kind = getattr(sys.modules.get(module), inside, None)
    if not (module.startswith("boldstream.") and isinstance(kind, type) and _name(kind) == name):
        raise StateError(f"{name} is not a class of ours")
    return kind
