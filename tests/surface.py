"""Describes what other programs can rely on, and compares two such descriptions.

To record a release, run this file with that release's code on the path:

    python tests/surface.py > tests/fixtures/surface-COMMIT.json

Never change the record of an earlier release.
"""

import dataclasses
import functools
import importlib
import inspect
import json
import re
import typing
from pathlib import Path
from unittest.mock import MagicMock

import msgspec
import typer

LAYERS = ("algorithms", "streaming", "service")
PROTOCOL_METHODS = ("__iter__", "__len__", "__enter__", "__exit__")
REQUIRED = "required"


def sources():
    """Yield each module's name and file."""
    for layer in LAYERS:
        root = Path(importlib.import_module(f"boldstream.{layer}").__file__).parent
        for path in sorted(root.rglob("*.py")):
            parts = path.relative_to(root).with_suffix("").parts
            yield ".".join(("boldstream", layer, *parts)).removesuffix(".__init__"), path


def exported():
    """Yield the full name and the value of everything in an ``__all__``."""
    for name, path in sources():
        if re.search(r"^__all__\b", path.read_text("utf-8"), re.MULTILINE):
            module = importlib.import_module(name)
            for member in module.__all__:
                yield f"{name}.{member}", getattr(module, member)


def members(cls):
    """Find the public methods and properties that a class has from our own code."""
    kinds = (property, functools.cached_property, classmethod, staticmethod)
    return {
        name: value
        for base in reversed(cls.__mro__)
        if base.__module__.startswith("boldstream")
        for name, value in vars(base).items()
        if not name.startswith("_") or name in PROTOCOL_METHODS
        if inspect.isfunction(value) or isinstance(value, kinds)
    }


def parameters(function):
    """List ``name kind default`` for each parameter, or each field of a struct or dataclass."""
    defaults = {}
    if inspect.isclass(function):
        if issubclass(function, msgspec.Struct):
            defaults = {f.name: _default(f) for f in msgspec.structs.fields(function)}
        elif dataclasses.is_dataclass(function):
            defaults = {f.name: _default(f) for f in dataclasses.fields(function)}
    rows = []
    for p in inspect.signature(function).parameters.values():
        if p.kind in (p.VAR_POSITIONAL, p.VAR_KEYWORD):
            rows.append(f"{'*' if p.kind is p.VAR_POSITIONAL else '**'} variadic -")
        elif p.name != "self":
            default = REQUIRED if p.default is p.empty else _shown(p.default)
            rows.append(f"{p.name} {p.kind.name.lower()} {defaults.get(p.name, default)}")
    return rows


def describe():
    """Describe the installed code as a flat table of names."""
    surface = {}
    for name, value in exported():
        surface |= _python(f"python {name}", value)
    surface |= _commands("boldstream", typer.main.get_command(_find("service.cli.app", "app")))

    app = _find("service.server.web.app service.web.app", "make_app")(MagicMock())
    for route in app._app.routes:
        for method in getattr(route, "methods", None) or [type(route).__name__]:
            surface[f"route {method} {route.path}"] = True

    for union in ("Inbound", "Outbound"):
        for message in typing.get_args(_find("streaming", union)):
            surface |= _fields(f"message {message.topic}", msgspec.inspect.type_info(message))
    for record in typing.get_args(
        _find("service.storage.journal.records service.journal.records", "Record")
    ):
        kind = record.__struct_config__.tag
        surface[f"journal {kind}"] = parameters(record)
    for title, modules in (
        ("Config", "service.server.config service.config"),
        ("Protocol", "service.protocols.schema"),
    ):
        surface |= _fields(f"setting {title}", msgspec.inspect.type_info(_find(modules, title)))

    for family in _find("service.server.metrics service.metrics", "Metrics")().registry.collect():
        if family.name.startswith("boldstream_"):
            labels = sorted({label for sample in family.samples for label in sample.labels})
            surface[f"metric {family.name}"] = " ".join([family.type, *labels])
    # These gauges are added by a running server, so they are read from its source.
    for _, path in sources():
        for name in re.findall(r'metrics\.watch\(\s*"(\w+)"', path.read_text("utf-8")):
            surface[f"metric boldstream_{name}"] = "gauge"
    return dict(sorted(surface.items()))


def breaks(released, present):
    """List the changes that could break a program written for ``released``."""
    found = []
    for name, old in released.items():
        if name not in present:
            found.append(f"{name} is gone")
        elif not _compatible(old, present[name]):
            found.append(f"{name} was {old}, and is {present[name]}")
    for name in present.keys() - released.keys():
        owner = name.rpartition(" ")[0]
        if present[name] == REQUIRED and owner in released:
            found.append(f"{name} is new, and required")
    return found


def _compatible(old, new):
    if not (isinstance(old, list) and isinstance(new, list)):
        return old == new or (old == REQUIRED and isinstance(new, str))
    before, after = ({row.split()[0]: row.split(" ", 2)[1:] for row in rows} for rows in (old, new))
    for name, (kind, default) in before.items():
        if name not in after or default not in (REQUIRED, after[name][1]):
            return False
        if after[name][0] not in (kind, "positional_or_keyword"):
            return False
    if any(after[name][1] == REQUIRED for name in after.keys() - before.keys()):
        return False
    was, now = (
        [name for name, (kind, _) in rows.items() if kind.startswith("positional") or name == "*"]
        for rows in (before, after)
    )
    return now[: len(was)] == was


def _find(modules, name):
    """Get a name from the first of the modules that exists, since internal modules move."""
    known = dict(sources())
    module = next(m for m in modules.split() if f"boldstream.{m}" in known)
    return getattr(importlib.import_module(f"boldstream.{module}"), name)


def _shown(value):
    if isinstance(value, msgspec.Struct) or dataclasses.is_dataclass(value):
        return "its own defaults"
    return "a function" if callable(value) else repr(value).replace("PosixPath", "Path")


def _default(field):
    unset = (msgspec.NODEFAULT, dataclasses.MISSING)
    if not any(field.default_factory is value for value in unset):
        return _shown(field.default_factory())
    return REQUIRED if any(field.default is value for value in unset) else _shown(field.default)


def _python(name, value):
    if inspect.isclass(value):
        found = {name: parameters(value)}
        for member, raw in members(value).items():
            is_property = isinstance(raw, property | functools.cached_property)
            found[f"{name}.{member}"] = is_property or parameters(getattr(value, member))
        for base in value.__mro__[1:]:
            if issubclass(base, Exception):
                found[f"{name} is a {base.__name__}"] = True
        return found
    if inspect.isfunction(value):
        return {name: parameters(value)}
    choices = value if isinstance(value, dict) else typing.get_args(value)
    found = {f"{name} has {getattr(choice, '__name__', choice)}": True for choice in choices}
    return found | {name: value if isinstance(value, str) else True}


def _commands(name, command):
    found, arguments = {}, []
    for p in command.params:
        default = REQUIRED if p.required else _shown(p.default)
        if p.param_type_name == "argument":
            arguments.append(f"{len(arguments)} positional_only {default}")
        else:
            found |= {f"command {name} {flag}": default for flag in (*p.opts, *p.secondary_opts)}
    found[f"command {name}"] = arguments
    for word, child in getattr(command, "commands", {}).items():
        found |= _commands(f"{name} {word}", child)
    return found


def _fields(name, info):
    """Describe the fields and choices of a msgspec type, and of the types within it."""
    found = {}
    if hasattr(info, "fields"):
        found[name] = True
        for field in info.fields:
            key = f"{name} {field.encode_name}"
            found |= _fields(key, field.type) | {key: _default(field)}
    for choice in getattr(info, "values", ()):
        found[f"{name} may be {choice}"] = True
    inner = [getattr(info, part, None) for part in ("type", "item_type", "value_type")]
    for part in (*filter(None, inner), *getattr(info, "types", ())):
        found |= _fields(name, part)
    return found


if __name__ == "__main__":
    print(json.dumps(describe(), indent=1))
