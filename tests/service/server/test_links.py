"""The Pyneal and MURFI links over real sockets, asked as those tools' own clients ask."""

import json
import math
import os
import re
import socket
import threading
import time
from contextlib import ExitStack, closing
from unittest import mock

import pytest

from boldstream.algorithms.errors import InputError
from boldstream.service.server.config import Link, load_config
from boldstream.service.server.links import lsl, results
from boldstream.service.server.links.links import Links
from boldstream.service.session.markers import Marker
from boldstream.streaming import Quality, RunState
from boldstream.streaming.adapters.feed import Feed
from boldstream.streaming.adapters.receivers.base import Hosts


class Rig:
    def __init__(self, stack):
        self.stack, self.said, self.earlier, self.stop = stack, [], [], threading.Event()
        self.values = results.VolumeValues(lambda _: self.earlier)
        self.values.observe(RunState("run", 0, "started"))

    def serve(self, kind, *more, allow=()):
        feed = Feed("link", lambda notice: self.said.append(notice.message))
        server = kind("127.0.0.1", 0, Hosts(allow), feed, self.values, *more)
        self.stack.enter_context(closing(server))
        (thread := threading.Thread(target=server.run, args=[self.stop])).start()
        self.stack.callback(thread.join)
        self.stack.callback(self.stop.set)
        self.address = "127.0.0.1", server.port

    def publish(self, index, excluded=None, **outputs):
        self.values.observe(Quality("run", index, excluded=excluded, outputs=outputs))

    def ask(self, request):
        with socket.create_connection(self.address, 10) as link:
            link.sendall(request)
            return link.makefile("rb").read()

    def pyneal(self, index):
        return json.loads(self.ask(b"%04d" % index))

    def murfi(self, volume, region):
        """MURFI's scripts strip the tags, and take anything but a number for "not yet"."""
        get = f'<get dataid=":*:*:*:{volume}:*:*:roi-weightedave:{region}:"></get>'
        reply = self.ask(f'<?xml version="1.0" encoding="UTF-8"?><info>{get}</info>\n'.encode())
        assert reply.endswith(b"\n")
        text = re.sub(b"<.*?>", b"", reply).strip()
        return float(text) if text else None


@pytest.fixture
def rig():
    with ExitStack() as stack:
        yield Rig(stack)


def test_pyneal_has_a_number_for_each_volume_that_has_come(rig):
    rig.serve(results.PynealServer)
    assert rig.ask(b"0000") == b'{"foundResults": false}\n'
    rig.publish(0, "settling")
    assert rig.pyneal(0)["average"] == 100
    rig.publish(1, percent_change_m1=1.5, percent_change_v1=-1.0)
    rig.publish(2, "motion", percent_change_m1=None, percent_change_v1=math.nan)
    rig.publish(4, percent_change_m1=0.25, percent_change_v1=0.0)
    assert [rig.pyneal(n)["average"] for n in range(5)] == [100, 101.5, 101.5, 101.5, 100.25]
    assert rig.pyneal(2)["percent_change_v1"] == -1
    assert rig.pyneal(5) == rig.pyneal(-1) == {"foundResults": False}
    assert rig.ask(b"0004\n") == rig.ask(b"4") == rig.ask(b"0004")
    assert not rig.said
    assert json.loads(rig.ask(b"last")) == {"foundResults": False}
    assert "not a volume's number" in rig.said[0]


def test_pyneal_gives_the_published_feedback_and_can_send_its_length_first(rig):
    rig.serve(results.PynealServer, True)
    rig.publish(0, percent_change_m1=2.0, feedback=0.25)
    length, text = rig.ask(b"0000").split(b"\n")
    assert (int(length), json.loads(text)["average"]) == (len(text), 100.25)


def test_feedback_that_is_not_known_is_at_rest_and_never_the_regions_signal(rig):
    rig.serve(results.PynealServer)
    rig.publish(0, "settling")
    rig.publish(1, percent_change_m1=2.0, feedback_held=0.0)  # a blinded run, after a restart
    rig.publish(2, percent_change_m1=2.0, feedback=None, feedback_held=0.0)
    assert [rig.pyneal(n)["average"] for n in range(3)] == [100.5] * 3


def test_murfi_counts_from_one_and_finds_regions_by_name(rig):
    rig.serve(results.MurfiServer)
    assert rig.murfi(1, "cen") is None
    rig.publish(0, "settling")
    assert rig.murfi(1, "cen") == 0
    rig.publish(1, percent_change_cen=1.5, percent_change_dmn=-0.5, feedback=0.75)
    assert [rig.murfi(2, name) for name in ("cen", "dmn", "feedback")] == [1.5, -0.5, 0.75]
    assert [rig.murfi(n, "cen") for n in (0, 1, 3)] == [None, 0, None]
    assert not rig.said
    assert rig.murfi(2, "smc") is None
    assert "'smc'" in rig.said[0]


@pytest.mark.parametrize(
    "asked",
    [
        b"hello\n",
        b"\xff\xfe\n",
        b"<info><get/></info>\n",
        b"<!DOCTYPE a []><info/>\n",
        b"x" * 2**16,
    ],
    ids=["text", "bytes", "no id", "doctype", "long"],
)
def test_murfi_answers_a_bad_request_with_an_error(rig, asked):
    rig.serve(results.MurfiServer)
    assert b'name="error"' in rig.ask(asked)


def test_the_last_runs_values_lapse_and_a_resumed_run_has_its_own_back(rig):
    rig.publish(0, a=1.0)
    rig.values.observe(RunState("run", 0, "ended", "run.end"))
    assert rig.values.at(0) == {"a": 1}
    with mock.patch.object(results.time, "monotonic", return_value=time.monotonic() + 11):
        assert rig.values.at(0) is None
    rig.earlier = [Quality("run", 0, outputs={"a": 2.0})]
    rig.values.observe(RunState("run", 0, "resumed", id="run"))
    assert rig.values.at(0) == {"a": 2}
    rig.values.observe(RunState("next", 0, "started"))
    assert rig.values.at(0) is None


def test_a_stalled_client_holds_up_no_other(rig):
    rig.serve(results.MurfiServer)
    with socket.create_connection(rig.address) as stalled:
        stalled.sendall(b"<info>")
        rig.publish(0, a=1.0)
        assert rig.murfi(1, "a") == 1


def test_a_host_that_is_not_allowed_gets_nothing(rig):
    rig.serve(results.PynealServer, allow=["127.0.0.2"])
    assert rig.ask(b"") == b""
    assert "Refused 127.0.0.1" in rig.said[0]


@pytest.mark.parametrize(
    ("link", "cause"),
    [(Link("murfi", "0.0.0.0"), "other machines could read"), (Link("lsl"), "no authentication")],
)
def test_no_link_opens_to_the_network_unasked(tmp_path, link, cause):
    with pytest.raises(InputError, match=cause):
        Links([link], mock.Mock(), False, tmp_path)


def test_a_setting_of_another_kind_of_link_is_refused(tmp_path):
    (path := tmp_path / "site.toml").write_text('[[links]]\nkind = "lsl"\nallow = ["127.0.0.1"]')
    with pytest.raises(InputError, match="allow is not a setting"):
        load_config(path)


def test_lsl_searches_only_this_machine_unless_the_site_has_a_file(tmp_path):
    with mock.patch.dict(os.environ, LSLAPICFG=""):
        lsl.confine_lsl(tmp_path)
        assert "ResolveScope = machine" in (tmp_path / os.environ["LSLAPICFG"]).read_text()
        os.environ["LSLAPICFG"] = str(tmp_path / "missing.cfg")
        with pytest.raises(InputError, match="cannot be read"):
            lsl.confine_lsl(tmp_path)


def test_lsl_markers_are_names_block_ends_or_json():
    assert lsl.read_marker("face/left") == Marker("face/left")
    assert lsl.read_marker("tap/begin") == Marker("tap", block="begin")
    assert lsl.read_marker("tap/end") == Marker("tap", block="end")
    assert lsl.read_marker('{"trial_type": "a", "duration": 2}') == Marker("a", duration=2)
    with pytest.raises(InputError, match="durtion"):
        lsl.read_marker('{"durtion": 2}')
