"""Regions that an earlier run of the visit defines."""

import asyncio
import json
import threading
from concurrent.futures import ThreadPoolExecutor
from functools import cache
from types import SimpleNamespace
from unittest import mock

import numpy as np
import pytest
from msgspec.structs import replace
from starlette.applications import Starlette

from boldstream.algorithms.core.resampling import Image, moved
from boldstream.algorithms.errors import InputError
from boldstream.algorithms.motion.rigid import rigid_matrix
from boldstream.algorithms.quality.reliability import dice
from boldstream.service.pipeline.anatomy.localiser import RunRegion, best_voxels, carry
from boldstream.service.pipeline.anatomy.names import Parcellation
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.structures import ATLAS
from boldstream.service.results import offline
from boldstream.service.results.display import Display
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.server.web.context import Context
from boldstream.service.server.web.region_routes import RegionRoutes
from boldstream.service.server.web.replies import ERRORS
from boldstream.service.session import finaliser
from boldstream.streaming import Quality, RunEnd, RunStart
from tests import scans
from tests.service.session.checkpointed import assert_checkpoint_is_exact, send_and_take_checkpoint
from tests.service.session.desk import Desk
from tests.service.session.test_visit import TAP, crash, scan, settle, volumes

DESIGN = TAP.split("[regions]")[0]
FEEDBACK = f"""{DESIGN}
[regions]
hand = {{ localiser = "tap", best = 20, within = "left" }}
left = {{ centre_mm = [-30, 0, 0], radius_mm = 25 }}
[detection]
search = "hand"
expect = "hand"
[triggers]
felt = {{ when = "regions.hand.confirmed > 10", action = "felt", once = true }}
"""
MOVEMENT = rigid_matrix(np.array([7, -6, 4, 0.05, -0.04, 0.08]), np.zeros(3))


def protocol(folder, name, text):
    (folder / f"{name}.toml").write_text(text)
    return load_setup(folder / f"{name}.toml")


def service(folder, text=FEEDBACK):
    return Desk(folder / "runs", protocol(folder, "tap", DESIGN), protocol(folder, "next", text))


def begin(desk, name="next", person=1, series="next", region="hand"):
    """Send a run's first volumes with the head moved, and wait until its region is settled."""
    run = volumes(name, person, 80, series=series, affine=MOVEMENT @ scans.head()[1])
    desk.send(*run[:8])
    desk.wait_for(lambda: desk.session.runs.newest.run.has_region(region))
    return run[8:]


def said(desk, before=False):
    alerts = [a for a in desk.alerts("localiser") if not a.acknowledged]
    return [alert.message for alert in alerts if (alert.run is None) == before]


def region(folder, name="hand"):
    return scans.image(folder / f"region-{name}_mask.nii.gz") > 0


@pytest.fixture(scope="module")
def localiser(tmp_path_factory):
    """The folder of a run that confirms a blob on the left."""
    folder = tmp_path_factory.mktemp("localiser")
    offline.analyze(volumes("tap", count=60), protocol(folder, "tap", DESIGN), folder / "out", id)
    return folder / "out"


@cache
def strongest(folder, count):
    z = scans.image(folder / "contrast-task_stat-z_statmap.nii.gz")
    confirmed = scans.image(folder / "contrast-task_desc-confirmed_mask.nii.gz") > 0
    return confirmed & (z >= np.sort(z[confirmed])[-count])


def test_the_region_follows_a_moved_head_while_the_localiser_is_still_being_saved(tmp_path):
    desk, saving, write = service(tmp_path), threading.Event(), finaliser.write_results
    with mock.patch.object(finaliser, "write_results", lambda *a: saving.wait(60) and write(*a)):
        desk.send(*volumes("tap", count=60, series="tap"), RunEnd("tap"))
        rest = begin(desk)
        saving.set()
    desk.send(*rest[:10])
    send_and_take_checkpoint(desk, rest[10:20])
    assert_checkpoint_is_exact(desk)
    crash(desk)
    assert scans.only(desk.out, Quality)[-20].regions["hand"].voxels == 20

    desk = service(tmp_path)
    desk.send(*rest[20:52], RunEnd("next"))
    desk.finish()
    assert (region(desk.folder / "next") == strongest(desk.folder / "tap", 20)).all()
    run = read_snapshot(desk.folder / "next")
    assert min(row.quality.index for row in run.rows if "hand" in row.quality.regions) == 8
    assert 10 < run.maps["task"].confirmed <= 20
    assert "felt" in [alert.action for alert in run.alerts]
    assert "localiser" not in [alert.rule for alert in run.alerts]


@pytest.mark.long
def test_it_outlives_a_crash_but_not_being_left_out_or_another_head(tmp_path):
    desk = service(tmp_path)
    scan(desk, "tap", count=60, series="tap")
    scan(desk, "aborted", count=5, series="tap")
    crash(desk)

    desk = service(tmp_path)
    begin(desk, "one")
    desk.send(RunEnd("one"))
    assert not said(desk) and not said(desk, before=True)
    desk.session.visits.leave_out("tap", True)
    assert "no map from its localiser" in desk.wait_for(lambda: said(desk, before=True))[0]
    desk.session.visits.leave_out("tap", False)
    desk.wait_for(lambda: desk.alerts("localiser")[-1].acknowledged)
    desk.send(*begin(desk, "stranger", person=2)[:1])
    desk.finish()
    assert "whole brain is searched" in said(desk)[0]
    assert region(desk.folder / "one").sum() == 20
    assert "hand" not in read_snapshot(desk.folder / "stranger").regions


def test_the_operator_hears_before_the_run(tmp_path):
    desk = service(tmp_path, FEEDBACK.replace("[-30, 0, 0]", "[40, 0, 0]"))
    desk.session.publish_background()
    assert not said(desk, before=True)
    desk.session.choose("next")
    assert "Run tap first" in desk.wait_for(lambda: said(desk, before=True))[0]
    desk.session.choose(None)
    scan(desk, "tap", count=40, series="tap")
    desk.wait_for(lambda: "confirmed nothing for task within left" in said(desk, True)[-1])
    desk.send(RunStart("later", protocol="next"))
    desk.wait_for(lambda: len(said(desk, before=True)) == 3)
    for _ in range(3):
        desk.session.publish_background()
    assert [alert.count for alert in desk.alerts("localiser") if not alert.acknowledged] == [
        1,
        1,
        2,
    ]
    desk.finish()


def test_the_choice_of_voxels(tmp_path, localiser):
    run = read_snapshot(localiser)
    confirmed = run.maps["task"].confirmed_mask

    def choose(settings, run=run, pooled=True):
        setup = protocol(tmp_path, "p", f'regions.a = {{ localiser = "tap"{settings} }}')
        return best_voxels(setup, "a", run, pooled)

    assert (choose("").mask == confirmed).all()
    assert (choose(", best = 7").mask == strongest(localiser, 7)).all()
    assert f"only {confirmed.sum()} of 9000" in choose(", best = 9000").doubts[0]
    with pytest.raises(InputError, match="did you mean 'task'"):
        choose(', contrast = "tsak"')

    front = Image(confirmed, run.affine).points()[..., 1] > 0
    structures = Image(front * np.uint8(ATLAS.index("precentral gyrus") + 1), run.affine)
    plane = Parcellation(structures, lambda: np.array([1.0, 0, 0, 0]))
    named = SimpleNamespace(**vars(run) | {"parcellation": plane, "sides_known": True})
    assert (choose(', within = "left precentral"', named).mask == confirmed & front).all()
    with pytest.raises(InputError, match="confirmed nothing"):
        choose(', within = "right precentral"', named)

    empty = replace(run.maps["task"], brain_tiers=0 * run.maps["task"].brain_tiers)
    repeat = SimpleNamespace(**vars(run) | {"maps": {"task": empty}, "pooled": run.maps})
    assert choose("", repeat).mask.any()
    with pytest.raises(InputError, match="confirmed nothing"):
        choose("", repeat, pooled=False)


def test_a_region_keeps_its_place_and_volume_on_other_slices(localiser):
    run = read_snapshot(localiser)
    head, mask = Image(run.brain.reference, run.affine), strongest(localiser, 40)
    regions, centre = {"a": RunRegion("tap", head, mask)}, Image(mask, run.affine).places().mean(0)
    epi = head.onto(Image.grid(head.places(), 4.0), MOVEMENT, order=3)
    found, doubts = carry(regions, epi, epi.data > 0)["a"]
    places = Image(*found.unpack()).places()
    assert np.linalg.norm(moved(MOVEMENT, places.mean(axis=0)) - centre) < 1.5
    assert len(places) == round(40 * 5**3 / 4**3) and not doubts

    heights = epi.points()[..., 2]
    assert "of its volume" in carry(regions, epi, heights > places[:, 2].mean())["a"][1][0]
    assert "none of it" in str(carry(regions, epi, heights > 40)["a"])
    other = Image(volumes("other", 2)[5].as_float32(), run.affine)
    assert "same head" in str(carry(regions, other, run.brain.mask)["a"])


def test_analyze_takes_the_localisers_folder(tmp_path, localiser):
    run, text = volumes("next"), 'regions.hand = { localiser = "tap", best = 20 }'
    with pytest.raises(InputError, match="add drawn_on"):
        offline.analyze(run, protocol(tmp_path, "p", text), tmp_path / "out", id)
    setup = protocol(tmp_path, "p", text.replace(" }", f', drawn_on = "{localiser}" }}'))
    offline.analyze(run, setup, tmp_path / "out", id)
    assert (region(tmp_path / "out") == strongest(localiser, 20)).all()


@pytest.mark.parametrize(
    ("settings", "cause"),
    [
        ("best = 5", "need localiser"),
        ('localiser = "tap", best = 0', "best"),
        ('localiser = "tap", radius_mm = 4', "as within"),
        ('localiser = "tap", drawn_on = "t1"', "folder"),
        ('localiser = "tap", within = "a"', "itself comes from a localiser"),
        ('localiser = "tap", within = "left precentrl"', "did you mean 'left precentral gyrus'"),
    ],
)
def test_a_region_that_cannot_work_is_refused(tmp_path, settings, cause):
    with pytest.raises(InputError, match=cause):
        protocol(tmp_path, "p", f"regions.a = {{ {settings} }}")


def post(desk, path, fields):
    """The status and the content of a reply."""
    routes = RegionRoutes(Context(desk.session, desk.data, None, None, None)).routes()
    receive = mock.AsyncMock(
        return_value={"type": "http.request", "body": json.dumps(fields).encode()}
    )
    scope, send = {"type": "http", "method": "POST", "path": path, "headers": []}, mock.AsyncMock()
    with ThreadPoolExecutor(1) as thread:  # the browser tests keep an event loop in this one
        app = Starlette(routes=routes, exception_handlers=ERRORS)
        thread.submit(asyncio.run, app(scope, receive, send)).result()
    start, body = (call.args[0] for call in send.call_args_list)
    return start["status"], json.loads(body["body"])


def test_the_operators_regions_reach_the_later_runs_of_the_visit_only(tmp_path):
    own = "regions.ball = { centre_mm = [30, 0, 0], radius_mm = 6 }"
    desk, name = service(tmp_path, own), "../<b>hand"
    scan(desk, "tap", count=60, series="tap")
    desk.session.status.mark_ready()

    def add(name, **fields):
        return post(desk, "/api/regions", {"name": name, "run": "tap"} | fields)

    run = desk.session.runs.snapshot("tap")
    peak = int(Display.of(run, run.brain).places[run.maps["task"].brain_z.argmax()])
    largest, ball = run.maps["task"].regions[0], {"centre_mm": [0, 9, 0], "radius_mm": 9}
    listed = add(name, contrast="task", voxel=peak)[1]
    assert listed == [{"name": name, "run": "tap", "voxels": largest.voxels}]
    assert [add(each, **ball)[0] for each in ("ball", "ball", "x", " ")] == [200, 409, 200, 400]
    outside = ball | {"centre_mm": [900, 0, 0]}
    for bad in ({}, {"voxel": 0}, {"voxel": 10**30}, {"voxel": peak, "runs": "pooled"}, outside):
        assert add("bad", **bad)[0] == 400
    assert len(post(desk, "/api/regions/remove", {"name": "x"})[1]) == 2
    crash(desk)

    desk = service(tmp_path, own)
    rest = begin(desk, region=name)
    assert "protocol's region 'ball' is used" in desk.wait_for(lambda: said(desk))[0]
    desk.send(*rest[:2], RunEnd("next"))
    scan(desk, "stranger", 2)
    assert settle(desk).runs[0].id == "stranger" and not desk.session.visits.current.regions
    desk.finish()
    later = read_snapshot(desk.folder / "next")
    assert list(later.regions) == ["ball", name] and later.centres["ball"][0] > 25
    carried = later.brain.lattice.image(
        np.isin(range(later.brain.lattice.count), later.regions[name])
    )
    assert dice(carried, run.maps["task"].confirmed_mask) > 0.95
    assert not read_snapshot(desk.folder / "stranger").regions
