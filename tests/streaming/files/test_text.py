import pytest

from boldstream.algorithms.errors import InputError
from boldstream.streaming.files.text import MAX_TEXT_BYTES, read_text

TEXT = 'name = "Größe café"\nb = 1\n'


@pytest.mark.parametrize("end", ["\n", "\r\n", "\r", "\r\r\n"])
@pytest.mark.parametrize("mark", ["", "\ufeff"])
@pytest.mark.parametrize("encoding", ["utf-8", "utf-16-le", "utf-16-be", "utf-32-le", "utf-32-be"])
def test_unicode(tmp_path, caplog, encoding, mark, end):
    (tmp_path / "f").write_bytes((mark + TEXT.replace("\n", end)).encode(encoding))
    assert read_text(tmp_path / "f") == TEXT
    assert not caplog.text


@pytest.mark.parametrize(
    ("text", "encoding"),
    [
        (TEXT, "cp1252"),
        ("a\t движение правой руки\n", "cp1251"),
        ("a\tみぎてのタッピング\n", "cp932"),
    ],
)
def test_a_code_page_is_guessed_aloud(tmp_path, caplog, text, encoding):
    (tmp_path / "f").write_bytes(text.encode(encoding))
    assert read_text(tmp_path / "f") == text
    assert f"line 1: not UTF-8, so read as {encoding}" in caplog.text


@pytest.mark.parametrize(
    ("content", "reason"),
    [
        (bytes(range(256)), "not text"),
        (bytes(64), "not text"),
        (b"PK\x03\x04", "spreadsheet"),
        (TEXT.encode() + b"\0", "line 3: the control character"),
        (TEXT.encode() + b"\xe9", "line 3: a stray byte"),
        (TEXT.encode("utf-16")[:-1], "damaged"),
    ],
)
def test_what_is_not_text(tmp_path, content, reason):
    (tmp_path / "f").write_bytes(content)
    with pytest.raises(InputError, match=reason):
        read_text(tmp_path / "f")


def test_missing_folder_and_huge(tmp_path):
    with (tmp_path / "huge").open("wb") as file:
        file.truncate(MAX_TEXT_BYTES + 1)
    for name, reason in [("none", "no such file"), (".", "a folder"), ("huge", "larger")]:
        with pytest.raises(InputError, match=reason):
            read_text(tmp_path / name)
