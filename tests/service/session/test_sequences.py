from tests.service.session.sequences import SessionMachine, run_sequences


def test_nothing_is_lost_mixed_or_contradicted_in_any_order_of_events():
    run_sequences(15)
    assert SessionMachine.steps["runs"] > 15 and SessionMachine.steps["runs analysed again"]
