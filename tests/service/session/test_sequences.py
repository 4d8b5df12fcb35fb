import pytest

from tests.service.session.sequences import SessionMachine, run_sequences


def test_nothing_is_lost_mixed_or_contradicted_in_any_order_of_events():
    before = SessionMachine.steps["runs"]
    run_sequences(20)
    assert SessionMachine.steps["runs"] > before


@pytest.mark.parametrize(
    "steps",
    [
        [("new_scan", None, 21, False), ("marker", 0.0)],
        [("new_scan", "other", 24, False), ("extend", 84), ("volumes", 4), ("extend", 20)],
        [("fill_or_free_disk",), ("new_scan", None, 3, True), ("fill_or_free_disk",)],
        [("visit_so_far", ["tap", "tap"]), ("leave_out", 1, True, False), ("kill",)],
    ],
)
def test_sequences_that_once_went_wrong(steps):
    machine = SessionMachine()
    for name, *arguments in steps:
        getattr(machine, name)(*arguments)
    machine.teardown()
    assert machine.sent
