import msgspec
import pytest

from boldstream.algorithms.errors import InputError
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.setup import Setup

CLEAN = """\
tr = 2
[design]
events = "événements.tsv"
hrf = "glover"
[contrasts]
Faces = "face - house"
[regions.V1]
centre_mm = [0, -80, 5]
radius_mm = 12.5
"""


@pytest.fixture
def load(tmp_path):
    events = "onset\tduration\ttrial_type\n10\t10\tface\n40\t10\thouse\n"
    (tmp_path / "événements.tsv").write_text(events)

    def load(text, encoding="utf-8", **flags):
        (tmp_path / "p.toml").write_bytes(text.encode(encoding))
        return load_setup(tmp_path / "p.toml", **flags)

    return load


@pytest.mark.parametrize("encoding", ["utf-8-sig", "utf-16", "cp1252"])
@pytest.mark.parametrize("end", ["\r\n", "\r", "\n\n"])
def test_encodings_line_ends_and_letter_case(load, encoding, end):
    text = CLEAN.replace("[design]", "[Design]").replace('hrf = "glover"', 'HRF = "Glover"')
    assert load(text.replace("\n", end), encoding) == load(CLEAN)
    assert list(load(CLEAN).protocol.contrasts) == ["Faces"]


@pytest.mark.parametrize(
    ("old", "new", "message"),
    [
        ("hrf", "hfr", "line 4: design.hfr: unknown setting 'hfr'; did you mean 'hrf'"),
        ("[design]", "[desing]", "line 2: .*did you mean 'design'"),
        ("glover", "boxcar", "line 4: .*not one of"),
        ("tr = 2", "tr = 2000", "line 1: .*milliseconds"),
        ("tr = 2", 'tr = "2"', "line 1: tr: expected a number"),
        ("tr = 2", "tr = nan", "line 1: .*not plausible"),
        ("tr = 2", "My protocol\ntr = 2", "line 1: .*title"),
        ("tr = 2", "tr = 2\nTR = 3", "set twice"),
        ("12.5", "12,5", "line 9: .*decimal point"),
        ("12.5", "-1", "line 9: regions.V1.radius_mm"),
        ("radius_mm = 12.5", "", "line 7: .*centre_mm and radius_mm"),
        ('"glover"', "“glover”", "line 4: .*straight quotes"),
        ('"glover"', "glover", "line 4: .*in quotes"),
        ("- house", "- huose", "line 6: .*did you mean 'house'"),
        ("événements", "missing", "line 3: .*no such file"),
        ("tr = 2", 'quality.baseline_conditions = "huose"', "line 1: .*did you mean 'house'"),
        ("tr = 2", 'detection.search = "V2"', "line 1: .*unknown region 'V2'"),
    ],
)
def test_a_mistake_names_file_line_and_cause(load, old, new, message):
    with pytest.raises(InputError, match=rf"p\.toml.*{message}"):
        load(CLEAN.replace(old, new))


def test_flags_override_the_file(load):
    protocol = load(CLEAN, contrasts=["h = house"], tr=1.5).protocol
    assert (protocol.contrasts, protocol.tr) == ({"h": "house"}, 1.5)


def test_a_setup_survives_a_message_and_a_bad_one_is_refused(load):
    fields = msgspec.json.decode(msgspec.json.encode(load(CLEAN)))
    assert Setup.from_message(fields) == load(CLEAN)
    fields["protocol"]["regions"]["V1"] = {"mask": "some/file.nii"}
    with pytest.raises(InputError, match="mask for region 'V1'"):
        Setup.from_message(fields)


def test_blocks_in_seconds_or_in_volumes(load):
    blocks = "[design.blocks]\na = {onsets = 5, duration = 4, every = 20, count = 2}\n"
    blocks += "b = {onsets = [15, 35], duration = 0}"
    expected = [(5, 4, "a"), (15, 0, "b"), (25, 4, "a"), (35, 0, "b")]
    in_volumes = blocks.replace("[design.blocks]", '[design]\nunit = "volumes"\n[design.blocks]')
    for text, unit in ((blocks, 1), (in_volumes, 2.5)):
        events = load(text, tr=2.5).events
        assert [(e.onset / unit, e.duration / unit, e.trial_type) for e in events] == expected
    with pytest.raises(InputError, match="need the TR"):
        load(in_volumes)
