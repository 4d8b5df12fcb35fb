"""The service's configuration file. docs/service.md describes each setting."""

import re
from pathlib import Path
from typing import Annotated, Literal

from msgspec import Meta
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.inputs.settings import Section, SettingsFile, beside
from boldstream.streaming import DEFAULT_INPUT, DEFAULT_OUTPUT

DEFAULT_HTTP = "127.0.0.1:8765"
_PATHS = ("data_dir", "protocol", "protocols", "keys", "tls_cert", "tls_key")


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


def load_config(path: Path | None) -> Config:
    """The defaults, or a file whose paths count from its own folder."""
    if path is None:
        return Config()
    config = SettingsFile(path).read(Config)
    paths = {name: getattr(config, name) for name in _PATHS}
    return replace(config, **{k: str(beside(path, v)) for k, v in paths.items() if v})


def split_address(address: str) -> tuple[str, int]:
    """The host and port of ``HOST:PORT``. With no host, it is the loopback address."""
    form = re.fullmatch(r"(?:(?:\[(.+)\]|([^:/]*)):)?([0-9]{1,5})", address.strip())
    if form is None or int(form[3]) > 65535:
        raise InputError(f"cannot read the address {address!r}; write HOST:PORT, as {DEFAULT_HTTP}")
    return form[1] or form[2] or "127.0.0.1", int(form[3])
