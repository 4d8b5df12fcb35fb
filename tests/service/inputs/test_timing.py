"""The timing files of BrainVoyager, SPM, AFNI and OpenNFT."""

import contextlib
import io
import json
import struct
import zlib

import nibabel
import numpy as np
import pytest
from hypothesis import given, settings
from hypothesis import strategies as st
from scipy.io import savemat

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.service.cli.app import run
from boldstream.service.inputs.events import MissingChoice, read_events, read_timing_files
from boldstream.service.protocols.design_check import check_design
from boldstream.service.protocols.load import load_setup

quick = settings(max_examples=30)


@pytest.fixture(scope="module")
def write(tmp_path_factory):
    folder = tmp_path_factory.mktemp("timing")

    def write(name, content):
        (folder / name).write_bytes(content if isinstance(content, bytes) else content.encode())
        return folder / name

    return write


def prt(conditions, unit="Volumes", weights=0):
    text = f"FileVersion: 3\n\nResolutionOfTime: {unit}\n" if unit else ""
    text += f"Experiment: onset duration\nParametricWeights: {weights}\n"
    text += f"NrOfConditions: {len(conditions)}\n"
    for name, rows in conditions.items():
        lines = [name, str(len(rows)), *(" ".join(map(str, row)) for row in rows), "Color: 1 2 3"]
        text += "\n" + "\n".join(lines) + "\n"
    return text


def nft(conditions, key="ConditionIndex", **more):
    listed = [{"ConditionName": name, "OnOffsets": rows} for name, rows in conditions.items()]
    return json.dumps({key: listed, **more})


def cell(*items):
    cells = np.empty(len(items), object)
    for place, item in enumerate(items):
        cells[place] = item
    return cells


def mat(compress=True, **variables):
    savemat(file := io.BytesIO(), variables, do_compression=compress)
    return file.getvalue()


def spm(**changes):
    usual = {"names": cell("a", "b"), "onsets": cell([0, 10], [5.5]), "durations": cell(2, 0)}
    return mat(**usual | changes)


SPANS = st.dictionaries(
    st.sampled_from(["a", "left hand", "Hände", "2", "a: b"]),
    st.lists(st.tuples(st.integers(0, 900), st.integers(1, 50)), min_size=1, max_size=5),
    min_size=1,
)


@quick
@given(SPANS, st.sampled_from([0.5, 2.0]), st.booleans())
def test_every_format_gives_the_same_events(write, spans, tr, compress):
    expected = [Event(a * tr, n * tr, name) for name, rows in spans.items() for a, n in rows]
    volumes = {name: [(a + 1, a + n) for a, n in rows] for name, rows in spans.items()}
    ms = {
        k: [(int(a * tr * 1000), int((a + n) * tr * 1000)) for a, n in v] for k, v in spans.items()
    }
    onsets, durations = (cell(*([row[n] for row in v] for v in spans.values())) for n in (0, 1))
    scans = mat(compress, names=cell(*spans), onsets=onsets, durations=durations)
    for content in prt(volumes), prt(volumes, None), nft(volumes), nft(volumes, "Cond"), scans:
        assert read_timing_files([write("f", content)], events_unit="volumes", tr=tr) == expected
    assert read_events(write("f", prt(ms, "msec"))) == expected
    files = [
        write(f"{name}.1D", "*\n" + " ".join(f"{a * tr}:{n * tr}" for a, n in rows))
        for name, rows in spans.items()
    ]
    assert read_timing_files(files, events_run=2) == expected


@pytest.mark.parametrize(
    ("content", "setting", "choices", "words"),
    [
        (spm(), "events_unit", ["seconds", "ms", "volumes"], "--events-unit, or events_unit"),
        (prt({"a": [(1, 2)]}, None), "events_unit", ["seconds", "ms", "volumes"], "events_unit"),
        ("1 20\n*\n3 *", "events_run", [1, 2, 3], "--events-run, or events_run"),
        ("30\n12", "events_run", [1, 2], "holds 2 runs"),
        ("12 *\n30", "events_run", [1, 2], "holds 2 runs"),
        (prt({"a": [(1, 2)]}), "tr", [], "set tr in the protocol, or give --tr"),
    ],
    ids=range(6),
)
def test_what_a_file_leaves_open_is_asked(write, content, setting, choices, words):
    path, protocol = write("f.txt", content), write("p.toml", 'design.events = "f.txt"')
    for read in lambda: read_events(path), lambda: load_setup(protocol):
        with pytest.raises(MissingChoice, match=rf"f\.txt.*{words}") as caught:
            read()
        assert (caught.value.setting, caught.value.choices) == (setting, choices)


def test_choices_must_fit_the_files(write):
    two, three = write("a.1D", "1 2\n3 4"), write("b.1D", "1 2\n3 4\n*")
    for paths, choices, reason in [
        ([write("f.prt", prt({"a": [(1, 2)]}))], {"events_unit": "ms"}, "in volumes, not ms"),
        ([write("f.tsv", "onset,duration\n1,2")], {"events_unit": "ms"}, "in seconds, not ms"),
        ([two], {"events_unit": "hours"}, "unknown unit"),
        ([two], {"events_run": 3}, "no run 3"),
        ([two, three], {"events_run": 1}, "holds 2 run.*holds 3"),
    ]:
        with pytest.raises(InputError, match=reason):
            read_timing_files(paths, **choices)


def test_a_protocols_choices_are_only_for_its_own_files(write):
    own, other = write("own.mat", spm()), write("other.mat", spm())
    protocol = write("p.toml", f'tr = 2\n[design]\nevents = "{own.name}"\nevents_unit = "volumes"')
    assert load_setup(protocol).events[1] == Event(20, 4, "a")
    assert load_setup(protocol, events_unit="Seconds").events[1] == Event(10, 2, "a")
    with pytest.raises(MissingChoice):
        load_setup(protocol, [other])


@pytest.mark.parametrize(
    ("name", "text", "expected", "said"),
    [
        ("f.1D", "# onset times\n10 40.5 * # two\n", [(10, 0, 1), (40.5, 0, 1)], "no durations"),
        ("f.txt", "10:5\n40:6", [(10, 5, 1), (40, 6, 1)], "read as one run"),
        ("f.txt", "10*2:5, 40*.5:6", [(10, 5, 2), (40, 6, 0.5)], "at a typical weight"),
        ("f.txt", "10*2,7:5 40*3,8:6", [(10, 5, 1), (40, 6, 1)], "'f_x_weight1' or 'f_x_weight2'"),
        ("f.txt", "10*-1:5 40*1:6", [(10, 5, 1), (40, 6, 1)], "without its weights"),
        ("f.1D", "-1*1:0", [], "negative times"),
        ("f.1D", "*", [], "no events"),
        ("f.1D", "10 40 70", [(10, 0, 1), (40, 0, 1), (70, 0, 1)], "no durations"),
        ("f.txt", "10 40 70 *", [(10, 0, 1), (40, 0, 1), (70, 0, 1)], "no durations"),
        ("f.txt", "10 40 70", [(10, 40, 70)], "read as FSL's"),
        ("f.1D", "0 10 1\n20 10 1", [(0, 10, 1), (20, 10, 1)], ""),
        ("f.1D", "0 10 2\n20 10 3", [(0, 10, 2), (20, 10, 3)], "read as FSL's"),
        ("f.1D", "80 20 140", [(80, 0, 1), (20, 0, 1), (140, 0, 1)], "read as AFNI's"),
        ("f.1D", "99999", [], "very large times"),
        ("f.txt", "10 40 99999", [(10, 0, 1), (40, 0, 1)], "very large times"),
        ("f.txt", "10 99999 99999 99999", [(10, 0, 1)], "very large times"),
        ("f.1D", "10:5 40:6 1e6", [(10, 5, 1), (40, 6, 1)], "very large times"),
        ("f.1D", "// onset duration\n10 40 70", [(10, 0, 1), (40, 0, 1), (70, 0, 1)], "no dur"),
        ("f.txt", "// faces\n\n10:5 40:6 // two\n\n", [(10, 5, 1), (40, 6, 1)], ""),
        ("f.txt", "40:6 \\ \r\n# on\r\n10:5\\\r\n", [(40, 6, 1), (10, 5, 1)], ""),
        ("f.txt", "10 40 \\\n70", [(10, 0, 1), (40, 0, 1), (70, 0, 1)], "no durations"),
    ],
)
def test_afni(write, caplog, name, text, expected, said):
    assert read_events(write(name, text)) == [Event(a, n, "f", w) for a, n, w in expected]
    assert said in caplog.text and bool(said) == bool(caplog.text)


@pytest.mark.parametrize("filler", ["*", "-1", "99999", "9999:1", "100000"])
def test_afni_fillers_and_continued_rows_keep_the_runs_in_place(write, filler):
    path = write("f.1D", f"10:5 \\\n30:5\n{filler}\n// last\n50:5")
    runs = [read_timing_files([path], events_run=run) for run in (1, 2, 3)]
    assert [[event.onset for event in events] for events in runs] == [[10, 30], [], [50]]


def test_afni_times_in_milliseconds_are_no_fillers(write):
    with pytest.raises(InputError, match="milliseconds"):
        load_setup(None, [write("f.1D", "20000 50000 80000 *")])


@pytest.mark.parametrize(
    ("text", "line"),
    [("1:5 *\n\n9:5", 2), ("\n1:5 *\n9:5", 1), ("# f\n1:5,*\n,\t\n9:5,*", 3)],
)
def test_a_blank_line_among_afni_runs_is_reported(write, caplog, text, line):
    with pytest.raises(InputError, match="no run 3"):
        read_timing_files([write("f.1D", text.replace("5,", "5, "))], events_run=3)
    assert f"line {line} is blank" in caplog.text and "put a *" in caplog.text


@pytest.mark.parametrize(("name", "text"), [("no go.1D", "* *"), ("no go.txt", "0 0 0")])
def test_a_condition_with_no_events_is_not_unknown(write, name, text):
    files = [write("hit.1D", "10:5 50:5"), write(name, text)]
    assert load_setup(None, files, ["a=hit"]).conditions == ["hit"]
    setup = load_setup(None, files, ["a=hit", "c=hit - no go"])
    assert setup.conditions == ["hit"] and setup.contrasts()[1].rows == ({"hit": 1, "no go": -1},)


def test_spm_modulators_leave_the_main_effect_alone(write, caplog):
    pmod = np.array(
        [(cell("rt"), cell([1, 4]), cell(1))], [(n, "O") for n in ("name", "param", "poly")]
    )
    path = write("f.mat", spm(pmod=pmod, tmod=cell(1, 0), other=np.eye(3)))
    main = [Event(0, 2, "a"), Event(10, 2, "a"), Event(5.5, 0, "b")]
    assert load_setup(None, [path], events_unit="seconds").events == main
    assert "'a_x_rt' or 'a_x_time'" in caplog.text
    events = load_setup(None, [path], ["slope=a_x_rt"], events_unit="seconds").events
    assert events == [*main, Event(0, 2, "a_x_rt", -1.5), Event(10, 2, "a_x_rt", 1.5)]


def test_a_big_endian_mat_file_with_16_bit_text(write):
    def element(kind, body):
        return struct.pack(">II", kind, len(body)) + body + bytes(-len(body) % 8)

    def array(kind, size, body, name=b""):
        heading = element(6, struct.pack(">II", kind, 0)) + element(5, struct.pack(">ii", 1, size))
        return element(14, heading + element(1, name) + body)

    raw = b"MATLAB".ljust(124) + b"\1\0MI"
    raw += array(1, 1, array(4, 3, element(4, "Fuß".encode("utf-16-be"))), b"names")
    raw += array(1, 1, array(6, 1, element(4, struct.pack(">H", 300))), b"onsets")
    raw += array(1, 1, array(6, 1, element(9, struct.pack(">d", 1.5))), b"durations")
    assert read_timing_files([write("f", raw)], events_unit="seconds") == [Event(300, 1.5, "Fuß")]


def blocks(rest):
    return {
        rest: [(start, start + 9) for start in range(1, 122, 20)],
        "tap": [(start, start + 9) for start in range(11, 112, 20)],
    }


@pytest.mark.parametrize(
    ("rest", "content", "protocol"),
    [
        ("Fixation", prt(blocks("Fixation")), ""),
        ("N", nft(blocks("N"), "Cond", BaselineName="N"), ""),
        ("Ruhe", prt(blocks("Ruhe")), 'quality.baseline_conditions = "Ruhe"'),
    ],
    ids=range(3),
)
def test_listed_rest_is_the_baseline_unless_a_contrast_names_it(
    write, caplog, rest, content, protocol
):
    files = write("p.toml", protocol), [write("f", content)]
    setup = load_setup(*files, tr=2)
    assert setup.conditions == ["tap"] and len(setup.events) == 13
    assert f"the baseline is {rest!r}" in caplog.text
    assert check_design(setup, 2).doubts == []
    assert load_setup(*files, [f"c=tap - {rest}"], 2).conditions == [rest, "tap"]


def test_conditions_that_leave_no_baseline_are_reported(write, caplog):
    assert load_setup(None, [write("f", prt(blocks("Ruhe")))], tr=2).conditions == ["Ruhe", "tap"]
    assert "fill the whole run" in caplog.text


def test_the_recording_gives_the_tr_but_does_not_fix_it(write):
    image = nibabel.Nifti1Image(np.ones((8, 8, 8, 4), "i2"), np.eye(4))
    image.header.set_zooms((1, 1, 1, 1.5))
    image.header.set_xyzt_units("mm", "sec")
    files, bold = [write("f", prt({"a": [(3, 4)]}))], write("bold.nii", image.to_bytes())
    setup = load_setup(None, files, bold=bold)
    assert (setup.events, setup.protocol.tr) == ([Event(3, 3, "a")], None)
    assert load_setup(None, files, tr=2, bold=bold).events == [Event(4, 4, "a")]


def test_flags(write, capsys):
    assert run(["check", f"--events={write('f.mat', spm())}", "--events-unit=seconds"]) == 0
    runs = write("tap.1D", "10:9 50:9\n*")
    assert run(["check", f"--events={runs}", "--events-run=1"]) == 0
    assert "tap |" in capsys.readouterr().out
    assert run(["check", str(write("p.toml", "")), "--events-run=1"]) == 2


def nested(depth):
    return cell(nested(depth - 1)) if depth else "a"


def packed(size):
    body = zlib.compress(mat(False, names=cell("a"))[128:] + bytes(size))
    return mat()[:128] + struct.pack("<II", 15, len(body)) + body


GOOD = prt({"a": [(1, 2), (5, 6)]})
FAULTS = [
    (GOOD.replace("1 2\n5", "0 2\n5"), "line 10: .* count from 1"),
    (GOOD.replace("5 6", "6 5"), "line 11: .* before its start"),
    (GOOD.replace("a\n2", "a\n3"), "ends before the last of the intervals"),
    (GOOD.replace("a\n2", "a\n1"), "line 11: the file goes on"),
    (GOOD.replace("5 6", "5 6 7"), "line 11: expected a start and an end"),
    (GOOD.replace("Volumes", "days"), "line 3: ResolutionOfTime"),
    (GOOD.replace("a\n2", "a\n9999999"), "up to 50,000"),
    (prt({"a": [("1,000", "2,000")]}, "msec"), "whole milliseconds"),
    (prt({"a": [(1, 2, "1e999")]}, weights=1), "not finite"),
    ('{"RepetitionTime": 2}', "not an OpenNFT protocol"),
    ('{"Cond":\n[,', "line 2: not valid JSON"),
    ('{"Cond":' + "[" * 100_000, "nested"),
    (nft({"a": [[1, 2, 3]]}), "needs 'OnOffsets'"),
    (nft({"a": [[0, 2]]}), "count from 1"),
    ("10:5 20", "line 1: .* unlike the first"),
    ("10:5\n20:x", "line 2: '20:x' is not a time"),
    ("10,5:5 20:5", "comma"),
    ("0\n1\n" * 9, "for each volume"),
    ("1:1 " * 50_001, "more than 50,000"),
    ("1" + "*1" * 500, "more than 200 characters"),
    (mat(SPM={"xY": 1}), "a whole SPM model"),
    (b"MATLAB 7.3".ljust(124) + b"\0\2IM" + bytes(400), "'-v7'"),
    (spm(durations=cell([1, 2, 3], 0)), "2 onsets, but 3 durations"),
    (spm(names=cell("a")), "same length"),
    (spm(names=cell("a", 2)), r"names\{2\} must be text"),
    (spm(names=nested(20)), "nested"),
    (spm()[:-9], "damaged"),
    (packed(17 * 2**20), "larger than 16 MiB"),
]


@pytest.mark.parametrize(("content", "reason"), FAULTS, ids=[reason for _, reason in FAULTS])
def test_faults_name_the_file_and_the_cause(write, content, reason):
    with pytest.raises(InputError, match=rf"f\.txt.*{reason}"):
        read_timing_files([write("f.txt", content)], tr=2)


@pytest.mark.parametrize(
    ("name", "text", "reason"),
    [
        ("f.1D", "#REF! 20\n30 40", "line 1: '#REF!' is not a time"),
        ("f.1D", "Onsets of faces\n30 40", "line 1: .* begin a title with #"),
        ("f.txt", "40 30", "line 1: .* end the file's name with .1D"),
        ("f.json", "// mine\n{}", "line 1: not valid JSON"),
        ("f.json", "[1]", "not an OpenNFT protocol"),
        ("f.mat", "# Created by Octave\n# name: a\ntap", "'-v7'"),
    ],
)
def test_the_name_of_an_unreadable_file_picks_the_advice(write, name, text, reason):
    with pytest.raises(InputError, match=reason):
        read_events(write(name, text))


WHOLE = [
    spm(compress=False, pmod={"name": cell("rt"), "param": cell([1, 2])}),
    prt({"a": [(1, 2, 0.5)]}, weights=1).encode(),
    nft({"a": [[1, 2]]}).encode(),
    b"10*1,2:3 20*2,3:4 *",
]


@settings(max_examples=300)
@given(st.sampled_from(WHOLE), st.randoms(use_true_random=False))
def test_a_damaged_file_gives_events_or_an_input_error(write, whole, random):
    raw = bytearray(whole)
    for _ in range(random.randint(1, 3)):
        raw[-random.randint(1, len(raw))] = random.choice(b"\0\1\2\4\x0e\x7f\xff09-*:,[\n")
    with contextlib.suppress(InputError):
        unit = "seconds" if whole is WHOLE[0] else None
        read_timing_files([write("f", bytes(raw))], events_unit=unit, tr=2)


def test_real_files_agree_with_their_bids_tables(data):
    def table(events):
        ordered = sorted(events, key=lambda event: event.onset)
        return [e.trial_type for e in ordered], [(e.onset, e.duration) for e in ordered]

    for name, scan, choices in [
        ("spm-conditions.mat", "task-faces", {"events_unit": "volumes", "tr": 2}),
        ("opennft-protocol.json", "task-feedback", {"tr": 1.97, "skip_volumes": 5}),
    ]:
        names, times = table(read_timing_files([data / "timing-files" / name], **choices))
        true_names, true_times = table(read_events(data / scan / "events.tsv"))
        assert names == true_names
        np.testing.assert_allclose(times, true_times, atol=1e-3)


@pytest.mark.parametrize(
    ("name", "count", "first"),
    [
        ("v2_msec", 115, Event(40.016, 1.984, "condition1")),
        ("v2_vols_deconvolution", 115, Event(34, 2, "condition1")),
        ("v3_msec_parametric_weights", 115, Event(34.008, 2.001, "condition1", 1.5)),
        ("v3_tabs", 18, Event(6, 16, "Faces_LVF")),
    ],
)
def test_real_brainvoyager_files(data, name, count, first):
    events = read_timing_files([data / "timing-files" / f"sub-test05_{name}.prt"], tr=2)
    assert (len(events), events[0]) == (count, first)
