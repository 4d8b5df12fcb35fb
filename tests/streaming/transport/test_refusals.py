"""A Sender or Client that is refused says why, and connects once the cause is gone."""

import shutil

import pytest

from boldstream.algorithms.errors import InputError
from boldstream.streaming import Client, Publisher, RunState, Sender, Subscriber, decode
from boldstream.streaming.messages import limits
from boldstream.streaming.transport.keys import make_keys
from tests.end_to_end.harness import FREE, wait_for

CAUSES = {
    "unlisted": "allow-list",
    "another service's": "not this service's",
    "none": "needs a key",
}


@pytest.fixture(params=CAUSES)
def refused(request, tmp_path):
    """The service's keys, the client's key, what it is told, and the cure: the new keys folder."""
    keys = tmp_path / "keys"
    (key,) = make_keys(keys, ["scanner"])
    if request.param == "unlisted":
        (keys / "allowed" / "scanner.key").rename(tmp_path / "scanner.key")
    elif request.param == "another service's":
        make_keys(tmp_path / "other", [])
        shutil.copy(tmp_path / "other" / "service.key", key.parent)

    def cure():
        shutil.copy(keys / "service.key", key.parent)
        if (tmp_path / "scanner.key").exists():
            shutil.copy(tmp_path / "scanner.key", keys / "allowed")

    keyed = request.param != "none"
    return keys, key if keyed else None, CAUSES[request.param], cure if keyed else None


def test_a_refused_sender_says_why_and_later_delivers_everything(refused, caplog):
    keys, key, reason, cure = refused
    inlet = Subscriber(FREE, keys)
    sender = Sender(inlet.endpoint, 0.1, key=key)
    try:
        for name in "abc":
            sender.end_run(name)
        wait_for(lambda: sender.refusal)
        with pytest.raises(InputError, match=f"refused us.*{reason}"):
            sender.flush()
        assert [r.name for r in caplog.records if reason in r.message].count(
            "boldstream.streaming.transport.connection"
        ) == 1
        if cure:
            cure()
        else:
            inlet.close()
            inlet = Subscriber(inlet.endpoint)
        assert [decode(inlet.receive(20)).run for _ in range(3)] == list("abc")
        assert inlet.receive(0.1) is None and sender.refusal is None
    finally:
        sender.abandon()
        inlet.close()


def test_a_refused_client_says_why_and_later_receives(refused):
    keys, key, reason, cure = refused
    outlet = Publisher(FREE, keys)
    with Client(outlet.endpoint, key=key) as client:
        try:
            wait_for(lambda: client.refusal)
            with pytest.raises(InputError, match=f"refused us.*{reason}"):
                client.wait_until_connected(0.1)
            if cure:
                cure()
            else:
                outlet.close()
                outlet = Publisher(outlet.endpoint)
            state = RunState("r", 0, "refused", "a test")
            assert wait_for(lambda: outlet.publish(state) or client.receive(0.1)) == state
        finally:
            outlet.close()


def test_a_client_past_the_limit_is_told_so_and_takes_the_next_free_place(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CLIENTS", 1)
    with Publisher(FREE) as outlet, Client(outlet.endpoint) as first:
        state = RunState("r", 0, "refused", "a test")
        wait_for(lambda: outlet.publish(state) or first.receive(0.1))
        with Client(outlet.endpoint) as second:
            assert "limit" in wait_for(lambda: second.refusal)
            first.close()
            assert wait_for(lambda: outlet.publish(state) or second.receive(0.1)) == state
