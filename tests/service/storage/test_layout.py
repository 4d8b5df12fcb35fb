from pathlib import PurePosixPath, PureWindowsPath

from hypothesis import example, given
from hypothesis import strategies as st

from boldstream.service.storage.layout import file_name, file_names


@given(st.text(min_size=1, max_size=200))
@example("..")
@example("NUL.txt")
@example("c:x")
def test_any_name_is_one_visible_component(name):
    safe = file_name(name)
    assert PurePosixPath(safe).parts == PureWindowsPath(safe).parts == (safe,)
    assert not safe.startswith((".", "-")) and not PureWindowsPath(safe).is_reserved()
    assert len(safe.encode()) <= 120


def test_ordinary_names_stay_and_case_twins_part():
    assert file_names(["sub-01_run.2", "Läufe", "a", "A"]) == {
        "sub-01_run.2": "sub-01_run.2",
        "Läufe": "Läufe",
        "a": "a",
        "A": "A-2",
    }
