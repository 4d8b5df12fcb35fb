"""What earlier releases stored still opens whole."""

import shutil
from pathlib import Path

import numpy as np
import pytest

from boldstream.service.pipeline.anatomy.atlases import read_atlas
from boldstream.service.results.folder.reader import read_snapshot
from boldstream.service.storage.visit_record import read_visit, visit_folders
from boldstream.streaming import Sender
from tests import scans
from tests.end_to_end.harness import Service, boldstream, until
from tests.fixtures.make import volumes

FIXTURES = Path(__file__).parents[1] / "fixtures"


@pytest.fixture(params=["format-1", "format-2", "format-3", "format-4"])
def stored(request, tmp_path):
    return shutil.copytree(FIXTURES / request.param, tmp_path / "stored")


def test_a_run_folder_opens_and_its_journal_exports(stored):
    run = read_snapshot(stored / "runs/finished")
    assert (len(run.rows), len(run.events), list(run.regions)) == (60, 5, ["left", "right"])
    assert run.protocol.triggers["found"].action == "reward" and run.alerts[0].acknowledged
    found = run.maps["tapping"]
    assert found.confirmed > 20 and found.regions[0].centroid_mm[0] < -15
    boldstream("export", stored / "runs/finished", "--out", stored / "bids")
    exported = scans.image(next(stored.glob("bids/sub-01/func/*_bold.nii.gz")))
    np.testing.assert_allclose(exported, np.stack([v.data for v in volumes("")], -1), atol=1)


def test_an_interrupted_run_goes_on_under_its_configuration(stored):
    with Service(stored, "--config", stored / "service.toml") as service:
        assert service.request("/api/status")[1]["protocols"] == ["tap"]
        assert service.request("/api/runs/finished/course?region=left")[1]["signal"]
        with service.client() as client, Sender(service.input) as sender:
            for volume in volumes("interrupted")[20:]:
                sender.send(volume)
            sender.end_run("interrupted")
            until(client)
    run = read_snapshot(stored / "runs/interrupted")
    assert (len(run.rows), len(run.events)) == (60, 5) and run.alerts[0].acknowledged
    assert "reward" in [alert.action for alert in run.alerts]


def test_an_atlas_opens(stored):
    atlas = read_atlas(stored / "deep.atlas")
    assert atlas.numbers == [10, 49] and atlas.templates[0, 3, 5, 5] >= atlas.cuts[0] > 0
    assert not atlas.templates[0, 7:].any()


@pytest.mark.parametrize("format", ["format-3", "format-4"])
def test_a_visit_opens(format):
    (folder,) = visit_folders(FIXTURES / format / "runs")
    visit = read_visit(folder)
    assert [(run.id, run.protocol) for run in visit.runs[:1]] == [("finished", "tap")]
    assert visit.runs[0].found.regions == ["left"] and visit.runs[0].usable_minutes > 1
