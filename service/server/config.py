"""The service's configuration file. docs/reference/service.md describes each setting."""

import re
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import Section, SettingsFile, beside, listed
from boldstream.service.plugins.interface import split
from boldstream.streaming import DEFAULT_INPUT, DEFAULT_OUTPUT
from boldstream.streaming.adapters.options import Options, read_echo

DEFAULT_HTTP = "127.0.0.1:8765"
PORTS = {"dicom": 11112, "pyneal": 5557, "afni": 7961, "vsend": 15000}
# AFNI's manual names this port, and senders that were written from it use it.
OLDER_PORTS = {"afni": 7954}
LINK_PORTS = {"pyneal": 5556, "murfi": 15001}
_LINK_SETTINGS = {
    "listen": ("pyneal", "murfi"),
    "allow": ("pyneal", "murfi"),
    "length_header": ("pyneal",),
    "markers": ("lsl",),
    "pulse": ("lsl",),
    "dummies": ("lsl",),
}
_PATHS = ("data_dir", "protocol", "protocols", "keys", "tls_cert", "tls_key")


class Source(Section, frozen=True):
    """A folder to watch, or a receiver."""

    kind: Literal["folder", "dicom", "pyneal", "afni", "vsend"] = "folder"
    folder: str | None = None
    existing: bool = False
    first_number: Annotated[int, Meta(ge=0)] | None = None
    patience_s: Annotated[float, Meta(ge=0)] = 300.0
    listen: str | None = None
    allow: list[str] = []
    echo: int | str = 1
    series: str | list[str] = []
    tr: float | None = None

    def __post_init__(self) -> None:
        if (self.kind == "folder") != bool(self.folder) or (self.folder and self.listen):
            raise InputError("give either folder, or a kind of receiver and perhaps listen")
        _ = self.options

    @property
    def options(self) -> Options:
        return Options(read_echo(self.echo), self.tr, tuple(listed(self.series)), self.first_number)


class Link(Section, frozen=True):
    """A way for a stimulus program to talk to the service, in another tool's protocol."""

    kind: Literal["pyneal", "murfi", "lsl"]
    listen: str | None = None
    allow: list[str] = []
    length_header: bool = False
    markers: str | list[str] = []
    pulse: str | int = "pulse"
    dummies: Annotated[int, Meta(ge=0, le=1000)] = 0

    def __post_init__(self) -> None:
        for name, kinds in _LINK_SETTINGS.items():
            if self.kind not in kinds and getattr(self, name) not in (None, [], 0, "pulse"):
                raise InputError(f"{name} is not a setting of a {self.kind} link")


class Config(Section, frozen=True):
    input: str = DEFAULT_INPUT
    output: str = DEFAULT_OUTPUT
    http: str = DEFAULT_HTTP
    data_dir: str = "boldstream-runs"
    protocol: str | None = None
    protocols: str | None = None
    silence_s: Annotated[float, Meta(ge=0.1, le=86_400)] = 10.0
    webhook: str | None = None
    log_format: Literal["auto", "json", "text"] = "auto"
    keys: str | None = None
    insecure: bool = False
    tls_cert: str | None = None
    tls_key: str | None = None
    http_hosts: list[str] = []
    sources: Annotated[list[Source], Meta(max_length=8)] = []
    links: Annotated[list[Link], Meta(max_length=8)] = []
    plan: str | list[str] = []
    analyses: str | list[str] = []
    keep_days: Annotated[float, Meta(gt=0, le=36_500)] | None = None
    keep_free_gb: Annotated[float, Meta(gt=0, le=1e6)] | None = None

    @property
    def protocols_folder(self) -> Path:
        # No run's id begins with a dot, so retention and the list of runs pass this by.
        return Path(self.protocols) if self.protocols else Path(self.data_dir, ".protocols")


def load_config(path: Path | None) -> Config:
    """The defaults, or a file whose paths count from its own folder."""
    if path is None:
        return Config()
    config = SettingsFile(path).read(Config)
    paths = {name: getattr(config, name) for name in _PATHS}
    sources = [
        replace(source, folder=str(beside(path, source.folder))) if source.folder else source
        for source in config.sources
    ]
    plans = [str(beside(path, name)) for name in listed(config.plan)]
    return replace(
        config,
        sources=sources,
        plan=plans,
        analyses=[_analysis_beside(path, name) for name in listed(config.analyses)],
        **{k: str(beside(path, v)) for k, v in paths.items() if v},
    )


def _analysis_beside(path: Path, name: str) -> str:
    place, _ = split(name)
    return f"{beside(path, place)}{name.removeprefix(place)}" if place.endswith(".py") else name


def split_address(address: str) -> tuple[str, int]:
    """The host and port of ``HOST:PORT``. With no host, it is the loopback address."""
    form = re.fullmatch(r"(?:(?:\[(.+)\]|([^:/]*)):)?([0-9]{1,5})", address.strip())
    if form is None or int(form[3]) > 65535:
        raise InputError(f"cannot read the address {address!r}; write HOST:PORT, as {DEFAULT_HTTP}")
    return form[1] or form[2] or "127.0.0.1", int(form[3])
