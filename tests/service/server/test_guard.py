import asyncio
from types import SimpleNamespace

import pytest
from starlette.responses import Response

from boldstream.service.server.config import Config
from boldstream.service.server.security import Access
from boldstream.service.server.web.guard import Guard
from tests.end_to_end.harness import Service


def ask(path, query="", **headers):
    """The status and headers of the guard's answer, with no socket."""
    access, sent = SimpleNamespace(token="secret", knows_host="localhost".__eq__), []
    pairs = [(k.encode(), v.encode()) for k, v in ({"host": "localhost"} | headers).items()]
    scope = {"type": "http", "scheme": "http", "path": path, "headers": pairs}

    async def send(message):
        sent.append(message)

    asyncio.run(Guard(Response(), access)(scope | {"query_string": query.encode()}, None, send))
    return sent[0]["status"], {k.decode(): v.decode() for k, v in sent[0]["headers"]}


@pytest.mark.parametrize("page", ["/", "/protocols.html"])
def test_a_page_trades_the_token_for_a_cookie(page):
    assert ask(page)[0] == ask(page, "token=wrong")[0] == 401
    status, headers = ask(page, "token=secret")
    assert (status, headers["location"]) == (303, page)
    linked = {"cookie": headers["set-cookie"].split(";")[0], "sec-fetch-site": "cross-site"}
    assert ask(page, **linked)[0] == 200 and ask("/api/protocols", **linked)[0] == 403


@pytest.mark.parametrize(
    "entry",
    ["mri.example", "MRI.example.", "mri.example:8765", "https://mri.example/", "a, mri.example"],
)
def test_a_listed_name_is_known_however_it_is_typed(entry):
    access = Access(Config(http_hosts=[entry]))
    assert access.knows_host("mri.example") and access.knows_host("mri.example.")
    assert not any(map(access.knows_host, ["mri", "example", "x.mri.example", "https", ""]))


def test_a_wildcard_admits_nobody_and_is_logged(caplog):
    assert not Access(Config(http_hosts=["*.example"])).knows_host("mri.example")
    assert "'*.example' is ignored" in caplog.text


def test_the_flag_overrides_the_files_names_and_a_refusal_gives_the_fix(tmp_path):
    flags = ["--http-host", "a.example", "--http-host", "b.example"]
    service = Service(tmp_path, *flags, config='http_hosts = ["c.example"]').start(wait=False)
    try:
        a, b, c = (service.request("/", headers={"Host": f"{x}.example:80"}) for x in "abc")
    finally:
        service.stop(kill=True)
    assert (a[0], b[0], c[0]) == (200, 200, 403)
    assert "'c.example'" in c[1]["error"] and "--http-host" in c[1]["error"]
