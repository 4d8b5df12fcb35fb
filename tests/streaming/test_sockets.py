import json
from concurrent.futures import ThreadPoolExecutor

import numpy as np
import pytest
import zmq

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.streaming import (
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

ANY_PORT = "tcp://127.0.0.1:*"
WAIT = 20


def a_map(index, shape=(40, 40, 20)):
    z = np.full(shape, index, np.float32, order="F")
    return Map("r", index, "task", z, np.zeros(shape, np.uint8, order="F"), np.eye(4))


def connect(subscriber, timeout=WAIT):
    """A sender, and a service that is not receiving any more."""
    with ThreadPoolExecutor() as pool:
        sender = pool.submit(Sender, subscriber.endpoint, timeout)
        while not sender.done():
            subscriber.receive(0.01)
        return sender.result()


def test_a_burst_arrives_whole_and_in_order_though_the_sender_closes_at_once():
    def send(endpoint):
        data = np.zeros((64, 64, 30), np.int16, order="F")
        with Sender(endpoint) as sender:
            sender.start_run("r", [Event(1, 2)], volumes=500)
            for index in range(500):
                data[...] = index
                sender.send_volume("r", index, data, np.eye(4), 2, series="bold")
            sender.update_run("r", [Event(9, 1)], volumes=600)
            sender.end_run("r")

    with Subscriber(ANY_PORT) as subscriber, ThreadPoolExecutor() as pool:
        sending = pool.submit(send, subscriber.endpoint)
        assert decode(subscriber.receive(WAIT)) == RunStart("r", [Event(1, 2)], 500)
        for index in range(500):
            if index == 480:
                sending.result()
            volume = decode(subscriber.receive(WAIT))
            assert volume.index == volume.data.min() == volume.data.max() == index
        assert decode(subscriber.receive(WAIT)) == RunUpdate("r", [Event(9, 1)], 600)
        assert decode(subscriber.receive(WAIT)) == RunEnd("r")
        assert subscriber.receive(0) is None


def test_a_stalled_service_is_reported_and_what_was_accepted_is_kept():
    data = np.zeros((128, 128, 32), np.int16, order="F")
    with Subscriber(ANY_PORT) as subscriber, connect(subscriber, timeout=1) as sender:
        with pytest.raises(InputError, match="still running"):
            for sent in range(500):
                sender.send_volume("r", sent, data, np.eye(4), 2)
        assert [decode(subscriber.receive(WAIT)).index for _ in range(sent)] == list(range(sent))


def test_closing_with_undelivered_messages_is_an_error():
    data = np.zeros((128, 128, 32), np.int16, order="F")
    with Subscriber(ANY_PORT) as subscriber:
        sender = connect(subscriber, timeout=0.5)
        with pytest.raises(InputError):
            for index in range(500):
                sender.send_volume("r", index, data, np.eye(4), 2)
        with pytest.raises(InputError, match="still running"):
            sender.close()


def test_the_sender_refuses_what_the_service_would():
    with (
        Subscriber(ANY_PORT) as subscriber,
        connect(subscriber) as sender,
        pytest.raises(MessageError, match="milliseconds"),
    ):
        sender.send_volume("r", 0, np.zeros((2, 2, 2)), np.eye(4), 2000)


def test_swapped_endpoints_are_reported():
    with Publisher(ANY_PORT) as publisher, pytest.raises(InputError, match="input endpoint"):
        Sender(publisher.endpoint, timeout=0.1)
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
