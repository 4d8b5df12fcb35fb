"""CURVE keys, in ZeroMQ's own certificate files.

A folder of keys holds the service's pair, the public keys that it admits in ``allowed/``, and in
``clients/`` what each other machine needs: its own secret key, beside the service's public one.
"""

import os
import re
import secrets
import shutil
from pathlib import Path

import zmq
from zmq.auth import certs
from zmq.utils import z85

from boldstream.algorithms.errors import InputError

_PUBLIC, _SECRET, _TOKEN = "service.key", "service.key_secret", "token"


def make_keys(folder: Path, clients: list[str]) -> list[Path]:
    """Add what is missing, and return the clients' secret files. Nothing is ever replaced."""
    for name in clients:
        if not re.fullmatch(r"\w[\w-]{0,63}", name, re.ASCII) or name.lower() == "service":
            raise InputError(f"cannot name a client {name!r}; use letters, digits and -")
    mask = os.umask(0o077)
    try:
        for part in ("allowed", "clients"):
            (folder / part).mkdir(parents=True, exist_ok=True)
        if not (folder / _SECRET).exists():
            certs.create_certificates(folder, "service")
        if not (folder / _TOKEN).exists():
            (folder / _TOKEN).write_text(secrets.token_urlsafe(32) + "\n")
        shutil.copyfile(folder / _PUBLIC, folder / "clients" / _PUBLIC)
        files = [folder / "clients" / f"{name}.key_secret" for name in clients]
        for name, file in zip(clients, files, strict=True):
            if not file.exists():
                public, _ = certs.create_certificates(file.parent, name)
                Path(public).replace(folder / "allowed" / f"{name}.key")
        return files
    finally:
        os.umask(mask)


def read_token(folder: Path) -> str:
    try:
        token = (folder / _TOKEN).read_text(encoding="utf-8-sig").strip()
    except (OSError, UnicodeError):
        raise InputError(f"{folder / _TOKEN}: cannot be read; run `boldstream keys`") from None
    if not re.fullmatch(r"[\w.~-]{16,200}", token, re.ASCII):
        raise InputError(f"{folder / _TOKEN}: a token has 16 to 200 letters, digits, - or _")
    return token


def allowed_keys(folder: Path) -> set[bytes]:
    """The keys on the allow-list, and ours for our own adapters, as a handshake has them."""
    keys = set()
    for path in [folder / _PUBLIC, *(folder / "allowed").glob("*.key")]:
        try:
            keys.add(z85.decode(_load(path, secret=False)[0]))
        except InputError:
            continue  # one damaged file must not lock out the scanner
    return keys


def as_service(folder: Path) -> dict[int, int | bytes]:
    """Socket options for the service's end."""
    return {zmq.CURVE_SERVER: 1, zmq.CURVE_SECRETKEY: _load(folder / _SECRET, secret=True)[1]}


def as_client(key: str | Path | None) -> dict[int, int | bytes]:
    """Socket options for a client whose secret file is ``key``; none without one."""
    if key is None:
        return {}
    public, secret = _load(Path(key), secret=True)
    service, _ = _load(Path(key).with_name(_PUBLIC), secret=False)
    return {zmq.CURVE_SERVERKEY: service, zmq.CURVE_PUBLICKEY: public, zmq.CURVE_SECRETKEY: secret}


def _load(path: Path, secret: bool) -> tuple[bytes, bytes]:
    try:
        public, private = certs.load_certificate(path)
        if all(key and len(z85.decode(key)) == 32 for key in (public, private)[: 1 + secret]):
            return public, private or b""
    except (OSError, ValueError, KeyError):
        pass
    kind = "secret" if secret else "public"
    raise InputError(f"{path}: missing, unreadable or not a {kind} key; see `boldstream keys`")
