from concurrent.futures import ThreadPoolExecutor
from itertools import count

from boldstream.service.server.web.run_routes import SharedReplies


def test_a_reply_is_made_once_for_all_consoles_and_old_ones_are_dropped():
    shared, made = SharedReplies(), count()

    def ask(key):
        return shared.reply(key, lambda: next(made)).body

    with ThreadPoolExecutor(8) as consoles:
        assert set(consoles.map(ask, ["map"] * 64)) == {b"0"}
    for key in range(100):
        ask(key)
    assert ask("map") == b"101"
