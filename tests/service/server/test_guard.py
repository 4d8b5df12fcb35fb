import asyncio
from types import SimpleNamespace

import pytest
from starlette.responses import Response

from boldstream.service.server.web.guard import Guard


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
