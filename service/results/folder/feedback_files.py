"""A run's feedback, for the analyst. These files tell real from sham, so no route serves them."""

from pathlib import Path

import msgspec

from boldstream.service.pipeline.feedback import FeedbackHistory
from boldstream.service.protocols.feedback import RECORD_FILE, RECORD_FORMAT, FeedbackRecord
from boldstream.service.results.folder.tables import write_table

TABLE = "desc-feedback_timeseries.tsv"
_COLUMNS = ("index", "signal", "value", "shown", "held")


def write_feedback(folder: Path, history: FeedbackHistory) -> None:
    """Both arms of a trial get the same files, so that a listing of the folder reveals nothing."""
    rows = (dict(zip(_COLUMNS, (*row[:-1], int(row.held)), strict=True)) for row in history.rows)
    write_table(folder / TABLE, _COLUMNS, rows)
    record = FeedbackRecord(RECORD_FORMAT, history.donor, history.course)
    (folder / RECORD_FILE).write_bytes(msgspec.json.encode(record))
