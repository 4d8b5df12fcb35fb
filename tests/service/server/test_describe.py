from unittest.mock import MagicMock

from boldstream.service.protocols.setup import Setup
from boldstream.service.server.web import describe
from boldstream.streaming import Event, RunUpdate
from tests import scans
from tests.service.session.desk import EVENTS, Desk


def test_only_a_new_design_hides_the_maps_and_a_refit_does_not(tmp_path):
    desk = Desk(tmp_path, Setup("other", events=EVENTS), default=Setup(events=EVENTS))
    desk.send(*scans.volumes()[:14], RunUpdate("run", [Event(12, 4, "late")]))
    live, context = desk.session.runs.newest, MagicMock(session=desk.session)
    live.refit_if_due()
    assert live.catch_up.is_refit and describe.status(context)["catching_up"] is None
    desk.session.redesign(live, "other")
    assert describe.status(context)["catching_up"] == {"done": 0, "of": 14}
    desk.finish()
