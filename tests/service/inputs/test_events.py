import contextlib

import pytest
from hypothesis import given, settings
from hypothesis import strategies as st

from boldstream.algorithms.errors import InputError
from boldstream.algorithms.glm.events import Event
from boldstream.service.inputs.events import check_onsets, read_events

HEAD = "onset\tduration\ttrial_type\n"


@pytest.fixture(scope="module")
def read(tmp_path_factory):
    path = tmp_path_factory.mktemp("events") / "faces.txt"

    def read(text, **options):
        path.write_text(text, encoding="utf-8")
        return read_events(path, **options)

    return read


@pytest.mark.parametrize(
    "text",
    [
        HEAD + "-1.5\t2\tleft hand\n10\t0\tfoot",
        HEAD + "-1,5\t2\tleft hand\n" + HEAD + "10\t0\tfoot\t\t\n\t\t\n",
        'onset,duration,trial_type\n"-1,5", 2, "left hand"\n1e1,0,foot\n',
        "sep=;\nTrial Type; ONSET (s) ;Duration\nleft hand ;\u22121,5;2\n\nfoot;10;0\n",
        "List of onset and duration times\n\n" + HEAD + "-1.5\t2\tleft hand\n# rest\n10\t0\tfoot",
        '# onset  duration  trial_type\n -1.5  2  "left hand"\n 10    0  foot \n',
        ',onset,duration,trial_type,note\n0,-1.5,2,left hand,"a\nb"\n1,10,0,foot,\n',
    ],
)
def test_dialects_give_the_same_events(read, caplog, text):
    assert read(text) == [Event(-1.5, 2, "left hand"), Event(10, 0, "foot")]
    assert not caplog.text


def test_columns(read, caplog):
    assert read("onset\tduration\t\n\n") == []
    assert read("onset,duration,modulation\n1,2,3") == [Event(1, 2, "task", 3)]
    text = "onset,duration,kind,gain\n1,2,a,0.5\n3,4,b,n/a"
    assert read(text, condition_column="Kind", amplitude_column="gain") == [
        Event(1, 2, "a", 0.5),
        Event(3, 4, "b", 1),
    ]
    assert not caplog.text
    assert {event.trial_type for event in read(text)} == {"task"}
    assert "other columns: kind, gain" in caplog.text
    with pytest.raises(InputError, match="no column 'type'"):
        read(text, condition_column="type")


@pytest.mark.parametrize("names", ["TrialType,trial_type", "trial type,Trial_Type"])
def test_of_columns_that_are_named_alike_the_closest_counts(read, names):
    assert read(f"Onset,onset,duration,{names}\n900,1,2,0,go") == [Event(1, 2, "go")]


def test_fsl(read):
    expected = [Event(0, 10.5, "faces", 1), Event(20, 10, "faces", -1)]
    assert read("0  10.5\t1\n\n20 10 -1\n") == read("0 10,5 1\n20 10 -1") == expected
    assert read("0 0 0\n") == []


def test_doubts_are_logged(read, caplog):
    assert len(read(HEAD + "1\tn/a\ta\n2\t1\tn/a\n3\t1\ta\n4\t1\tA\n")) == 2
    assert "skipped 2 of 4 rows" in caplog.text and "line 2, 3" in caplog.text
    assert "'a' and 'A'" in caplog.text


@pytest.mark.parametrize(
    ("text", "reason"),
    [
        ("", "empty"),
        ("start\tlength\n1\t2", "line 1: expected a header"),
        ("onset\ttrial_type\n1\ta", "line 1: no column 'duration'"),
        ("onset,onset,duration\n1,2,3", "line 1: two columns"),
        ("title\n" + HEAD + "1\t2\ta\nsoon\t2\ta", "line 4: onset 'soon'"),
        (HEAD + "1\t-2\ta", "line 2: the duration is negative"),
        (HEAD + "1e999\t2\ta", "line 2: the onset is not finite"),
        (HEAD + "1\t2", "line 2: the row ends"),
        (HEAD + "1\tn/a\ta", "every row"),
        (HEAD + '1\t2\t"a\n3\t4\tb\n', "line 2: a quote is not closed"),
        (HEAD + "500\t2\ta\n1,000\t2\ta", "line 3: .* decimals or thousands"),
        ("onset,duration\n1,5,2,5", "line 2: 4 fields"),
        ("0 1 1\n2 1", "line 2: expected three numbers"),
    ],
)
def test_mistakes_name_file_line_and_cause(read, text, reason):
    with pytest.raises(InputError, match=rf"faces\.txt.*{reason}"):
        read(text)


@settings(max_examples=200)
@given(
    st.sampled_from(["", HEAD, "onset,duration\n", "onset duration\n"]),
    st.text('01.,;\t\n "#-ena/', max_size=30),
)
def test_any_text_gives_events_or_an_input_error(read, header, body):
    with contextlib.suppress(InputError):
        read(header + body)


@pytest.mark.parametrize("run_seconds", [None, 20, 320])
def test_onsets_in_milliseconds(run_seconds):
    check_onsets([], run_seconds, "f")
    check_onsets([Event(onset, 1) for onset in range(12, 1500, 24)], run_seconds, "f")
    with pytest.raises(InputError, match=r"^f: .*milliseconds"):
        check_onsets([Event(1000 * onset, 1) for onset in range(12, 300, 24)], run_seconds, "f")


def test_real_files(data):
    counts = {}
    for path in data.glob("*/*.tsv"):
        events = read_events(path)
        check_onsets(events, None, path)
        counts[path.name.split("__")[0]] = len(events), len({e.trial_type for e in events})
    expected = {"ds000117": (99, 1), "ds000248": (320, 6), "ds002": (50, 1), "ds107": (768, 4)}
    assert expected.items() <= counts.items()
