import numpy as np
import pytest

from boldstream.service.storage import cache


@pytest.fixture
def made(tmp_path, monkeypatch):
    monkeypatch.setattr(cache, "cache_folder", lambda: str(tmp_path))
    return []


def read(made):
    def make():
        made.append(True)
        return {"a": np.arange(5000.0), "b": np.ones(2, np.uint8)}

    b, a = cache.CachedArrays("test", make).read("b", "a")
    assert np.array_equal(a, np.arange(5000.0)) and b.dtype == np.uint8
    return len(made)


@pytest.mark.parametrize(
    "damage",
    [
        lambda b: b"",
        lambda b: b[:-40],
        lambda b: b[:9000] + b"!" + b[9001:],
        lambda b: b.replace(b"b.npy", b"c.npy"),
    ],
)
def test_arrays_are_made_once_and_again_if_their_file_is_damaged(tmp_path, made, damage):
    assert [read(made), read(made)] == [1, 1]
    (file,) = tmp_path.iterdir()
    file.write_bytes(damage(file.read_bytes()))
    assert [read(made), read(made)] == [2, 2]


def test_another_version_replaces_the_file(tmp_path, made, monkeypatch):
    read(made)
    monkeypatch.setattr(cache, "code_version", lambda: "other")
    assert read(made) == 2 and [path.name for path in tmp_path.iterdir()] == ["test-other.npz"]


@pytest.mark.parametrize("folder", ["", "/dev/null/cache"])
def test_without_a_folder_they_are_kept_in_memory(made, monkeypatch, folder):
    monkeypatch.setattr(cache, "cache_folder", lambda: folder)
    arrays = cache.CachedArrays("test", lambda: made.append(True) or {"a": np.arange(3)})
    assert [arrays.read("a")[0].tolist() for _ in range(2)] == [[0, 1, 2]] * 2
    assert len(made) == 1
