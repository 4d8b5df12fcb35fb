import ssl
import subprocess
import urllib.request

import pytest
from websockets.exceptions import InvalidStatus
from websockets.sync.client import connect

from boldstream.algorithms.errors import InputError
from boldstream.service.cli.app import run
from boldstream.service.server.config import Config
from boldstream.service.server.security import Access
from boldstream.streaming import Client, Quality, Sender
from boldstream.streaming.messages import limits
from tests import scans
from tests.end_to_end.harness import Service, boldstream, until, wait_for


@pytest.fixture(scope="module")
def keys(tmp_path_factory):
    folder = tmp_path_factory.mktemp("keys")
    boldstream("keys", folder, "--client=scanner", "--client=former")
    token = (folder / "token").read_text()
    boldstream("keys", folder)
    assert (folder / "token").read_text() == token
    (folder / "allowed" / "former.key").unlink()
    return folder


@pytest.fixture(scope="module")
def service(tmp_path_factory, keys):
    with Service(tmp_path_factory.mktemp("secured"), "--keys", keys) as running:
        yield running


@pytest.fixture
def bearer(keys):
    return {"Authorization": f"Bearer {(keys / 'token').read_text().strip()}"}


@pytest.mark.parametrize(
    "exposed", [{"input": "tcp://*:1"}, {"output": "tcp://eth0:1"}, {"http": "0.0.0.0:1"}]
)
def test_beyond_loopback_needs_keys_or_the_flag(keys, exposed):
    with pytest.raises(InputError, match="--insecure"):
        Access(Config(**exposed))
    assert Access(Config(**exposed, insecure=True)).token is None
    assert Access(Config(**exposed, keys=str(keys))).token


def test_secrets_are_private(keys):
    secrets = [keys / "token", *keys.rglob("*.key_secret")]
    assert len(secrets) == 4 and not any(path.stat().st_mode & 0o077 for path in secrets)


def test_only_an_allowed_key_can_send_or_listen(service, keys):
    for wrong in (None, keys / "clients" / "former.key_secret"):
        with (
            Sender(service.input, 0.5, key=wrong) as sender,
            pytest.raises(InputError, match="key"),
        ):
            sender.wait_until_connected()
        with Client(service.output, key=wrong) as client, pytest.raises(InputError, match="key"):
            client.wait_until_connected(0.5)
    key = keys / "clients" / "scanner.key_secret"
    with service.client(key=key) as client, Sender(service.input, key=key) as sender:
        sender.send(scans.volumes()[0])
        sender.end_run("run")
        assert len(scans.only(until(client), Quality)) == 1
    assert "not on the allow-list" in service.log.read_text()


@pytest.mark.parametrize("path", ["/", "/metrics", "/api/status", "/console/main.js"])
def test_every_route_but_health_needs_the_token(service, bearer, path):
    assert service.request(path)[0] == 401
    assert service.request(path, headers={"Authorization": "Bearer é"})[0] == 401
    assert service.request(path, headers=bearer)[0] == 200


@pytest.mark.parametrize(
    "foreign",
    [
        {"Origin": "http://other.example"},
        {"Origin": "http://127.0.0.1:1"},
        {"Origin": "null"},
        {"Host": "other.example"},
        {"Sec-Fetch-Site": "cross-site"},
    ],
)
def test_another_sites_page_can_neither_read_nor_end(service, bearer, foreign):
    assert service.request("/api/status", headers=bearer | foreign)[0] == 403
    assert service.request("/api/runs/current/end", {}, headers=bearer | foreign)[0] == 403


def test_the_websocket_is_guarded_too(service, bearer):
    url = service.url.replace("http", "ws") + "/ws"
    for headers in ({}, {"Authorization": "Bearer wrong"}, bearer | {"Origin": "http://a.example"}):
        with pytest.raises(InvalidStatus):
            connect(url, additional_headers=headers, proxy=None)
    with connect(url, additional_headers=bearer, proxy=None) as socket:
        assert '"ready":true' in socket.recv()


def test_paths_and_sizes_are_checked(service, bearer):
    for id in ("..", "%2E%2E", ".active", "..%2Fruns%2Frun", "%00", "x" * 999):
        assert service.request(f"/api/runs/{id}/report", headers=bearer)[0] == 404
    claimed = {"Content-Length": str(limits.MAX_HEADER_BYTES + 1)}
    assert service.request("/api/runs", {}, headers=bearer | claimed)[0] == 413


def test_tls(tmp_path):
    command = "openssl req -x509 -newkey rsa:2048 -nodes -keyout k.pem -out c.pem -subj /CN=test"
    names = ["-addext", "subjectAltName=IP:127.0.0.1"]
    subprocess.run([*command.split(), *names], cwd=tmp_path, check=True, capture_output=True)
    service = Service(tmp_path, config='tls_cert = "c.pem"\ntls_key = "k.pem"').start(wait=False)
    https = urllib.request.HTTPSHandler(
        context=ssl.create_default_context(cafile=tmp_path / "c.pem")
    )
    try:
        with urllib.request.build_opener(urllib.request.ProxyHandler({}), https).open(
            service.url
        ) as page:
            assert service.url.startswith("https:") and b"boldstream" in page.read()
        address = service.url.split("//")[1]
        wait_for(lambda: run(["health", address]) == 0, 180, 0.3)
    finally:
        service.stop(kill=True)
    assert run(["health", address]) == 1
