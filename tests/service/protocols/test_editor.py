import errno
import os
import re
import tomllib

import pytest
from hypothesis import given
from hypothesis import strategies as st
from msgspec.structs import replace

from boldstream.algorithms.errors import InputError
from boldstream.service.protocols import editor as editor_module
from boldstream.service.protocols import folder as folder_module
from boldstream.service.protocols.design_check import check_design
from boldstream.service.protocols.editor import Draft, Origin, ProtocolEditor, paradigms
from boldstream.service.protocols.folder import SaveConflict
from boldstream.service.protocols.form import BlockRow, ContrastRow, Form, Upload, folded
from boldstream.service.protocols.library import ProtocolLibrary
from boldstream.service.protocols.load import load_setup
from boldstream.service.protocols.map_names import misnomer
from boldstream.service.protocols.setup import Setup
from boldstream.service.protocols.toml_edit import edited
from boldstream.service.protocols.visit_plan import VisitPlan

TAP = BlockRow("tap", [10], 10, 30, 4)
EVENTS = b"onset\tduration\ttrial_type\n10\t10\tface\n50\t10\thouse\n"
BY_HAND = """\
# Our motor task
Series = "*motor*"   # as on the scanner

[Design]
hrf = "glover"  # measured here

[Design.blocks]
# The left comes first.
left = { onsets = 16, duration = 16, every = 64, count = 5 }  # checked
right = { onsets = 48, duration = 16, every = 64, count = 5 }  # not yet

[contrasts]
either = "left; right"
"a # b" = "left - right"
"""


@pytest.fixture
def root(tmp_path):
    (tmp_path / "protocols").mkdir()
    return tmp_path / "protocols"


@pytest.fixture
def editor(root):
    return ProtocolEditor(root, ProtocolLibrary(Setup("site")))


def opened(editor, name, **changes):
    found = editor.open(Origin(name))
    return Draft(name, found.origin, replace(found.form, **changes))


def new(name="tap", **fields):
    return Draft(name, form=Form(**(fields or {"blocks": [TAP]})))


@pytest.mark.parametrize("name", paradigms())
def test_a_paradigm_is_saved_as_it_ships_and_gives_no_doubt(editor, name):
    found = editor.open(Origin(paradigm=name))
    path = editor.save(Draft(name, found.origin, found.form))
    assert path.read_text() == paradigms()[name].read_text()
    assert found.notes.startswith("Tell the subject")
    setup = load_setup(path)
    assert not setup.protocol.series and bool(setup.events) == (name != "Rest")
    assert not any(side in region for region in found.form.expected for side in ("left", "right"))
    for tr in (0.8, 2.0, 3.0) if setup.events else ():
        assert not check_design(setup, tr).doubts


def test_a_paradigm_expects_nothing_where_there_is_no_atlas(editor, monkeypatch):
    monkeypatch.setattr(editor_module, "region_names", list)
    found = editor.open(Origin(paradigm="Visual"))
    assert not load_setup(editor.save(Draft("v", found.origin, found.form))).protocol.regions


@pytest.mark.parametrize("encoding", ["utf-8", "utf-16"])
def test_an_edit_keeps_comments_other_settings_and_the_old_file(editor, root, encoding):
    original = BY_HAND.replace("\n", "\r\n").encode(encoding)
    (root / "motor.TOML").write_bytes(original)
    draft = opened(editor, "motor")
    assert draft.form.contrasts == [
        ContrastRow("either", expression="left; right"),
        ContrastRow("a # b", ["left"], ["right"]),
    ]
    assert editor.save(draft).read_bytes() == original
    blocks = [replace(draft.form.blocks[0], count=4), draft.form.blocks[1]]
    path = editor.save(opened(editor, "motor", blocks=blocks, series=["*hand*"]))
    assert path.read_text() == BY_HAND.replace("*motor*", "*hand*").replace(
        "{ onsets = 16, duration = 16, every = 64, count = 5 }",
        "{onsets = 16, duration = 16, every = 64, count = 4}",
    )
    editor.save(opened(editor, "motor", blocks=blocks[:1], contrasts=[]))
    assert "# not yet" in path.read_text() and load_setup(path).conditions == ["left"]
    earlier = [copy.read_bytes() for copy in (root / "earlier-versions").iterdir()]
    assert len(earlier) == 2 and original in earlier


@pytest.mark.parametrize(
    "text",
    [
        'design.hrf = "glover" # one\ntr = 2 # two',
        'design = { hrf = "glover" } # one\ntr = 2 # two\n',
        'tr = 2\n[design.blocks.a] # one\nonsets = 1\n[quality] # two\n[design]\nhrf = "glover"',
    ],
)
def test_any_way_of_writing_tables_can_be_edited(text):
    result = edited(text, {("design", "blocks", "a"): {"onsets": 5}, ("volumes",): 9})
    table = {k: v for k, v in tomllib.loads(result).items() if v}
    design = {"hrf": "glover", "blocks": {"a": {"onsets": 5}}}
    assert table == {"tr": 2, "volumes": 9, "design": design}
    assert "# one" in result and "# two" in result


NAMES = st.sampled_from(["task", "F", "2", "1-back", "it's", 'a "b"', "左手", "<b>", "a;b", "x\\y"])
NAMES |= st.text(st.characters(categories=["L", "N", "P", "S"]), min_size=1, max_size=6)


@given(st.lists(NAMES, min_size=3, max_size=3, unique_by=folded))
def test_ticked_conditions_get_their_weights_whatever_their_names(tmp_path_factory, names):
    editor = ProtocolEditor(tmp_path_factory.mktemp("names"), ProtocolLibrary(Setup()))
    blocks = [BlockRow(name, [10 + 25 * n], 10) for n, name in enumerate(names)]
    contrasts = [ContrastRow(names[0], names[:2], names[2:]), ContrastRow("less...", [], names[:1])]
    first, second = load_setup(editor.save(new(blocks=blocks, contrasts=contrasts))).contrasts()
    assert first.rows == (dict(zip(names, (0.5, 0.5, -1), strict=True)),)
    assert second.rows == ({names[0]: -1},) and not (first.is_f or second.is_f)
    assert opened(editor, "tap").form == Form(blocks=blocks, contrasts=contrasts)


def test_expected_regions_come_and_go(editor):
    path = editor.save(new(blocks=[TAP], expected=["left precentral gyrus", "insula"]))
    editor.save(opened(editor, "tap", expected=["left precentral gyrus"]))
    settings = load_setup(path).protocol
    assert settings.detection.expect == "left precentral gyrus"
    assert [region.atlas for region in settings.regions.values()] == ["left precentral gyrus"]


@pytest.mark.parametrize(
    ("fields", "said"),
    [
        (
            {"blocks": [TAP, replace(TAP, name="b")], "contrasts": [ContrastRow("x", ["tap"])]},
            "estim",
        ),
        ({"blocks": [TAP], "contrasts": [ContrastRow("x", ["top"])]}, "did you mean 'tap'"),
        ({"blocks": [TAP, replace(TAP, name="TAP")]}, "two conditions"),
        ({"blocks": [replace(TAP, count=5000)]}, "unit|milliseconds"),
        ({"blocks": [TAP], "tr": 2000}, "TR"),
        ({"blocks": [TAP], "expected": ["../t1.nii"]}, "unknown structure"),
        ({"uploads": [Upload("../e.tsv", EVENTS)]}, "names a file"),
        ({"uploads": [Upload("e.tsv", EVENTS), Upload("E.tsv", EVENTS)]}, "same name"),
        ({"uploads": [Upload("e.tsv", EVENTS * 60_000)]}, "2 MiB"),
        ({"uploads": [Upload("e.tsv", b"onset\tduration\nsoon\t2\n")]}, "^e.tsv, line 2"),
    ],
)
def test_what_cannot_work_is_said_and_not_saved(editor, root, fields, said):
    with pytest.raises(InputError, match=said) as error:
        editor.save(new(**fields))
    assert editor.check(new(**fields)).problem == str(error.value)
    assert not list(root.iterdir())


def test_doubts_are_shown_and_a_wrong_contrast_leaves_the_conditions_known(editor):
    assert "overlap" in editor.check(new(blocks=[replace(TAP, every=5)])).doubts[-1]
    uploads = [Upload("e.tsv", EVENTS + b"n/a\t1\tface\n")]
    found = editor.check(new(uploads=uploads, contrasts=[ContrastRow("x", ["tap"])]))
    assert found.problem and found.doubts[0].startswith("e.tsv: skipped 1")
    assert found.drawing.events == {"face": [(10, 10)], "house": [(50, 10)]}


def test_a_file_of_several_runs_becomes_a_question(editor):
    uploads = [Upload("tap.1D", b"10:5 40:5\n20:5 60:5\n")]
    question = editor.check(new(uploads=uploads)).question
    assert (question.setting, question.choices) == ("events_run", [1, 2])
    events = load_setup(editor.save(new(uploads=uploads, events_run=2))).events
    assert [(e.onset, e.trial_type) for e in events] == [(20, "tap"), (60, "tap")]


def test_a_replaced_timing_file_is_kept(editor, root):
    editor.save(new(uploads=[Upload("e.tsv", EVENTS)]))
    other = EVENTS.replace(b"house", b"car")
    path = editor.save(opened(editor, "tap", uploads=[Upload("e.tsv", other)]))
    assert load_setup(path).conditions == ["car", "face"]
    (earlier,) = (root / "earlier-versions").iterdir()
    assert load_setup(earlier.rename(path)).conditions == ["face", "house"]


def test_a_file_that_changed_on_disk_is_not_overwritten(editor, monkeypatch):
    path = editor.save(new())
    draft = opened(editor, "tap", tr=2)
    path.write_text(theirs := path.read_text() + "# theirs\n")
    with pytest.raises(SaveConflict, match="changed on disk"):
        editor.save(draft)
    assert load_setup(editor.save(replace(draft, name="mine"))).protocol.tr == 2

    draft, check = opened(editor, "tap", tr=2), editor_module.check_draft
    meanwhile = lambda *given: path.write_text(theirs * 2) and check(*given)  # noqa: E731
    monkeypatch.setattr(editor_module, "check_draft", meanwhile)
    with pytest.raises(SaveConflict):
        editor.save(draft)
    assert path.read_text() == theirs * 2


@pytest.mark.parametrize("name", ["KÄSI", "Ka\u0308si", "käsi ", "Site"])
def test_names_cannot_collide(editor, name):
    editor.save(new("käsi"))
    with pytest.raises(SaveConflict, match="already"):
        editor.save(new(name))


@pytest.mark.parametrize("name", ["", "../x", "a\\b", ".x", "a\0", "a\nb", "nul", "*", "語" * 60])
def test_a_name_is_one_plain_file_name(editor, tmp_path, name):
    with pytest.raises(InputError, match="name"):
        editor.save(new(name))
    assert [path.name for path in tmp_path.rglob("*")] == ["protocols"]


def test_nothing_outside_the_folder_is_reached(editor, root, tmp_path):
    (outside := tmp_path / "outside").mkdir()
    (outside / "x.toml").write_text("tr = 2")
    (root / "link.toml").symlink_to(outside / "x.toml")
    for origin in (Origin("link"), Origin("../outside/x"), Origin(paradigm=str(outside / "x"))):
        with pytest.raises(InputError):
            editor.open(origin)
    editor.save(new())
    for name in ("timing-files", "earlier-versions"):
        (root / name).symlink_to(outside)
    for draft in (new("b", uploads=[Upload("e.tsv", EVENTS)]), opened(editor, "tap", tr=2)):
        with pytest.raises(InputError, match="leads out"):
            editor.save(draft)
    assert [(path.name, path.read_text()) for path in outside.iterdir()] == [("x.toml", "tr = 2")]


def test_a_path_that_the_file_already_has_stays(editor, root, tmp_path):
    (tmp_path / "e.tsv").write_bytes(EVENTS)
    (root / "a.toml").write_text('design.events = "../e.tsv"')
    path = editor.save(opened(editor, "a", contrasts=[ContrastRow("x", ["face"])]))
    assert load_setup(path).protocol.design.events == "../e.tsv"


@pytest.mark.parametrize(
    ("code", "said"), [(errno.EROFS, "may not write"), (errno.ENOSPC, "space")]
)
def test_a_failed_write_is_explained_and_loses_nothing(editor, root, monkeypatch, code, said):
    before = editor.save(new()).read_bytes()

    def fail(_):
        raise OSError(code, os.strerror(code))

    monkeypatch.setattr(folder_module.os, "fsync", fail)
    with pytest.raises(InputError, match=said):
        editor.save(opened(editor, "tap", tr=2))
    assert [path.read_bytes() for path in root.iterdir()] == [before]


@pytest.mark.parametrize(
    ("name", "weights", "is_wrong"),
    [
        ("left hand", {"right": 1}, True),
        ("Left hand", {"left": 1, "right": -1}, False),
        ("pseudoword over word", {"word": 1, "pseudoword": -1}, True),
        ("word vs. pseudoword", {"word": 1, "pseudoword": -1}, False),
        ("left>word", {"left": 1, "right": -1}, True),
        ("left and right", {"left": 0.5, "right": 0.5}, False),
        ("left foot", {"left foot": 1}, False),
        ("rest over word", {"word": -1}, False),
        ("left_vs_right", {"right": 1, "left": -1}, True),
        ("LeftMinusRight", {"right": 1, "left": -1}, True),
        ("LeftMinusRight", {"left": 1, "right": -1}, False),
        ("left hand", {"left": 0.5, "right": 0.5}, True),
        ("left hand", {"R": 1}, True),
        ("left motor cortex", {"right": 1}, False),
        ("language", {"word": 1}, False),
    ],
)
def test_a_name_is_compared_with_its_contrast(name, weights, is_wrong):
    conditions = ["left", "right", "left foot", "word", "pseudoword"]
    assert bool(misnomer(name, weights, conditions)) == is_wrong


@pytest.mark.parametrize(
    ("fields", "words"),
    [
        ({"blocks": [replace(TAP, onsets=[10, 40, 70])]}, "12 blocks lie on top"),
        ({"uploads": [Upload("e.tsv", b"onset\tduration\ttrial_type\n")]}, "no events"),
        ({"uploads": [Upload("tap.1D", b"*\n")]}, "no events"),
        ({"blocks": [replace(TAP, count=9999)]}, '"Blocks in all" of'),
        ({"blocks": [TAP], "volumes": 0}, '"Number of volumes"'),
        ({"goal_minutes": 0}, '"Still minutes"'),
        (
            {
                "blocks": [TAP, replace(TAP, name="look", onsets=[22], duration=5)],
                "contrasts": [ContrastRow("look", ["tap"])],
            },
            "'look' shows tap over rest",
        ),
    ],
)
def test_a_slip_is_refused_in_the_pages_words(editor, fields, words):
    with pytest.raises(InputError, match=words):
        editor.save(new(**fields))


def test_no_doubt_names_a_setting_that_the_page_lacks(editor):
    (doubt,) = editor.check(new(blocks=[BlockRow("tap", [100], 120, 240, 2)])).doubts
    assert doubt.endswith("to the drift model; shorten the blocks")


@pytest.mark.parametrize(
    ("rows", "words"),
    [
        ("10 20 a\n50 20 a\n90 20 a\n" * 3, "lie on top"),
        ("0 20 rest\n20 20 tap\n40 20 rest\n60 20 tap\n", "rest|baseline"),
    ],
)
def test_a_file_whose_blocks_are_stacked_or_leave_no_rest_is_doubted(editor, rows, words):
    content = f"onset duration trial_type\n{rows}".replace(" ", "\t").encode()
    (doubt,) = editor.check(new(uploads=[Upload("e.tsv", content)])).doubts
    assert re.search(words, doubt)


def test_an_empty_fsl_file_is_a_condition_with_no_events(editor):
    files = [Upload("hit.txt", b"10 10 1\n50 10 1\n"), Upload("miss.txt", b"")]
    assert editor.check(new(uploads=files)).conditions == ["hit"]


def test_a_task_cannot_be_saved_away(editor):
    editor.save(new())
    with pytest.raises(InputError, match="with no task"):
        editor.save(opened(editor, "tap", blocks=[]))


def test_a_protocol_is_renamed_removed_and_brought_back_with_its_history(editor, root):
    first = editor.save(new()).read_text()
    editor.save(opened(editor, "tap", notes="Tap \x07when\ntold. # Twice"))
    assert editor.open(Origin("tap")).notes == "Tap when\ntold. # Twice"
    editor.save(replace(opened(editor, "tap"), name="fingers", rename=True))
    found = editor.open(Origin("fingers"))
    assert list(editor.folder.files()) == ["fingers"] and not editor.removed()
    editor.remove(found.origin)
    assert list(editor.removed()) == ["fingers"] and not editor.folder.files()
    oldest = editor.open(Origin("fingers", earlier=found.earlier[-1]))
    assert editor.save(Draft("fingers", oldest.origin, oldest.form)).read_text() == first


def test_a_protocol_that_a_plan_needs_keeps_its_name(root):
    editor = ProtocolEditor(root, ProtocolLibrary(Setup()), [VisitPlan("visit", [], {"tap": None})])
    editor.save(new())
    with pytest.raises(SaveConflict, match="plan 'visit' needs"):
        editor.remove(editor.open(Origin("tap")).origin)
