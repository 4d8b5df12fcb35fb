import json
import threading
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq
from hypothesis import given, settings
from hypothesis import strategies as st
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.streaming import (
    Alert,
    Client,
    Map,
    MessageError,
    Publisher,
    Quality,
    RunEnd,
    RunStart,
    RunState,
    RunUpdate,
    Sender,
    Subscriber,
    decode,
    sockets,
)
from boldstream.streaming.messages import limits

ANY_PORT = "tcp://127.0.0.1:*"
WAIT = 20


def a_map(index, shape=(40, 40, 20)):
    z = np.full(shape, index, np.float32).ravel()
    inside, tiers = np.packbits(z == z), np.zeros(len(z), np.uint8)
    return Map("r", index, "task", shape, np.eye(4), inside, z, tiers)


def numbered(sender, indices, shape=(8, 8, 8)):
    data = np.zeros(shape, np.int16, order="F")
    for index in indices:
        data[...] = index
        sender.send_volume("r", index, data, np.eye(4), 2)


def taken(subscriber, count):
    volumes = [decode(subscriber.receive(WAIT)) for _ in range(count)]
    assert all((volume.data == volume.index).all() for volume in volumes)
    return [volume.index for volume in volumes]


def test_a_burst_arrives_whole_and_in_order_though_the_sender_closes_at_once():
    def send(endpoint):
        with Sender(endpoint, keep_bytes=2**22) as sender:
            sender.start_run("r", [Event(1, 2)], volumes=500)
            numbered(sender, range(500), (64, 64, 30))
            sender.update_run("r", [Event(9, 1)], volumes=600)
            sender.end_run("r")

    with ThreadPoolExecutor() as pool, Subscriber(ANY_PORT) as subscriber:
        sending = pool.submit(send, subscriber.endpoint)
        assert decode(subscriber.receive(WAIT)) == RunStart("r", [Event(1, 2)], 500)
        assert taken(subscriber, 500) == list(range(500))
        assert decode(subscriber.receive(WAIT)) == RunUpdate("r", [Event(9, 1)], 600)
        assert decode(subscriber.receive(WAIT)) == RunEnd("r")
        assert subscriber.receive(0) is None
        sending.result()


def test_a_late_start_and_a_restart_lose_nothing():
    with Subscriber(ANY_PORT) as earlier:
        endpoint = earlier.endpoint
    with Sender(endpoint) as sender:
        numbered(sender, range(40))
        with Subscriber(endpoint) as first:
            assert taken(first, 10) == list(range(10))
            due = first.ledger.due
        numbered(sender, range(40, 50))
        with Subscriber(endpoint) as second:
            second.ledger.due = due
            assert taken(second, 40) == list(range(10, 50))


@settings(max_examples=8)
@given(st.integers(0, 999))
def test_a_link_that_loses_and_repeats_messages_and_receipts(seed):
    rng, done = np.random.default_rng(seed), threading.Event()

    def relay(near, far):
        while not done.is_set():
            for source, target in ((near, far), (far, near)):
                if source.poll(1):
                    frames = source.recv_multipart()
                    times = 1 if frames[0][0] < 2 else rng.choice(3, p=[0.1, 0.8, 0.1])
                    for _ in range(times):
                        target.send_multipart(frames)

    with (
        zmq.Context() as context,
        context.socket(zmq.XSUB) as near,
        context.socket(zmq.XPUB) as far,
        Subscriber(ANY_PORT) as subscriber,
        ThreadPoolExecutor() as pool,
    ):
        near.linger = far.linger = 0
        near.bind(ANY_PORT)
        far.connect(subscriber.endpoint)
        sender = Sender(near.last_endpoint.decode())
        pool.submit(relay, near, far)
        try:
            numbered(sender, range(25))
            assert taken(subscriber, 25) == list(range(25))
            while sender.backlog:
                assert subscriber.receive(0.02) is None
        finally:
            done.set()
            sender.abandon()


def test_a_plain_subscriber_gets_each_message_once():
    with zmq.Context() as context, context.socket(zmq.SUB) as plain:
        plain.subscribe(b"")
        plain.bind(ANY_PORT)
        with ThreadPoolExecutor() as pool:
            got = pool.submit(
                lambda: [plain.poll(WAIT * 1000) and plain.recv_multipart() for _ in range(99)]
            )
            with Sender(plain.last_endpoint.decode()) as sender:
                numbered(sender, range(99))
        assert [decode(frames).index for frames in got.result()] == list(range(99))
        assert not plain.poll(0)


def test_a_stalled_service_is_reported():
    with Subscriber(ANY_PORT) as subscriber:
        sender = Sender(subscriber.endpoint, timeout=0.3, keep_bytes=10_000)
        numbered(sender, [0])
        assert taken(subscriber, 1) == [0]
        with pytest.raises(InputError, match="still running"):
            numbered(sender, range(1, 99))
        with pytest.raises(InputError, match="still running"):
            sender.close()


def test_the_sender_refuses_what_the_service_would():
    with (
        Subscriber(ANY_PORT) as subscriber,
        Sender(subscriber.endpoint) as sender,
        pytest.raises(MessageError, match="milliseconds"),
    ):
        sender.send_volume("r", 0, np.zeros((2, 2, 2)), np.eye(4), 2000)


def test_only_a_newcomer_is_given_the_open_alerts():
    alert, board = Alert("r", 3, "r:1", "motion", "warn", "Moved."), []
    with (
        Publisher(ANY_PORT, open_alerts=lambda: board) as publisher,
        zmq.Context() as context,
        context.socket(zmq.SUB) as plain,
    ):
        plain.subscribe(b"")
        plain.connect(publisher.endpoint)
        while not plain.poll(10):
            publisher.publish(Quality("r", 0))
        publisher.publish(alert)
        board.append(alert)
        with Client(publisher.endpoint) as late:
            late.wait_until_connected()
            publisher.publish(RunState("r", 3, "ended"))
            assert late.receive(WAIT) == replace(alert, resent=True)
            assert late.receive(WAIT).state == "ended"
        topics = []
        while b"run" not in topics:
            topics.append(plain.recv_multipart()[0])
        assert topics.count(b"alert") == 1


def test_connections_past_the_limit_are_refused(monkeypatch):
    monkeypatch.setattr(limits, "MAX_CLIENTS", 2)
    with Publisher(ANY_PORT) as publisher, Client(publisher.endpoint) as first:
        first.wait_until_connected()
        with Client(publisher.endpoint) as second, pytest.raises(InputError):
            second.wait_until_connected(0.5)  # which takes a connection of its own


def test_swapped_endpoints_are_reported():
    with (
        Publisher(ANY_PORT) as publisher,
        Sender(publisher.endpoint, timeout=0.1) as sender,
        pytest.raises(InputError, match="input endpoint"),
    ):
        sender.wait_until_connected()
    with (
        Subscriber(ANY_PORT) as subscriber,
        Client(subscriber.endpoint) as client,
        pytest.raises(InputError, match="output endpoint"),
    ):
        client.wait_until_connected(0.1)


@pytest.mark.parametrize("kind", [Subscriber, Publisher])
def test_bind_failures_name_the_fix(kind):
    with kind("tcp://localhost:0") as first, pytest.raises(InputError, match="in use"):
        kind(first.endpoint)
    with pytest.raises(InputError, match="tcp://HOST:PORT"):
        kind("127.0.0.1")
    with pytest.raises(InputError, match="65535"):
        kind("tcp://127.0.0.1:65536")


def test_a_connected_client_gets_the_very_next_message():
    with Publisher(ANY_PORT) as publisher:
        for index in range(50):
            with Client(publisher.endpoint) as client:
                client.wait_until_connected()
                publisher.publish(Quality("r", index))
                assert client.receive(WAIT) == Quality("r", index)
    publisher.publish(Quality("r", 0))


def test_a_client_gets_every_map_of_a_burst_from_several_threads():
    with Publisher(ANY_PORT) as publisher, Client(publisher.endpoint, "map") as client:
        client.wait_until_connected()
        with ThreadPoolExecutor(4) as pool:
            for index in range(500):
                pool.submit(publisher.publish, a_map(index))
                pool.submit(publisher.publish, Quality("r", index))
        maps = [client.receive(WAIT) for _ in range(500)]
    assert sorted(m.index for m in maps) == list(range(500))
    assert all((m.z == m.index).all() for m in maps)


def test_the_queue_for_a_stuck_subscriber_is_bounded(monkeypatch):
    monkeypatch.setattr(sockets, "_SEND_QUEUE", 8)
    big = a_map(0, (64, 64, 50))
    with (
        Publisher(ANY_PORT) as publisher,
        zmq.Context() as context,
        context.socket(zmq.SUB) as stuck,
    ):
        stuck.rcvhwm = 1
        stuck.subscribe(b"")
        stuck.connect(publisher.endpoint)
        while not stuck.poll(10):
            publisher.publish(Quality("r", 0))
        for _ in range(400):
            publisher.publish(big)
        kept = 0
        while stuck.poll(200):
            kept += stuck.recv_multipart()[0] == b"map"
    assert 0 < kept < 200


def test_topics_match_exactly_and_later_additions_are_ignored():
    header = json.dumps({"v": 1, "run": "r", "index": 0, "state": "ended", "new": 1}).encode()
    with zmq.Context() as context, context.socket(zmq.XPUB) as service:
        service.bind(ANY_PORT)
        with Client(service.last_endpoint.decode(), ["run"]) as client:
            service.recv()
            service.send_multipart([b"run.later", b"?"])
            service.send_multipart([b"run", header, b"a later frame"])
            assert next(iter(client)) == RunState("r", 0, "ended")
            assert client.receive(0) is None
            with pytest.raises(InputError, match="unknown topic 'maps'"):
                Client(client.endpoint, "maps")
