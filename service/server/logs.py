"""The service's log: a JSON object a line, or plain text at a terminal."""

import json
import logging
import sys
from datetime import UTC, datetime

from boldstream.streaming import Alert, Outbound, RunState

log = logging.getLogger("boldstream.service")


class _Json(logging.Formatter):
    def format(self, record: logging.LogRecord) -> str:
        line = {
            "time": datetime.fromtimestamp(record.created, UTC).isoformat(timespec="milliseconds"),
            "level": record.levelname.lower(),
            "logger": record.name,
            "message": record.getMessage(),
            **getattr(record, "fields", {}),
        }
        if record.exc_info:
            line["exception"] = self.formatException(record.exc_info)
        return json.dumps(line)


def start_logging(style: str) -> None:
    handler = logging.StreamHandler()
    text = style == "text" or (style == "auto" and sys.stderr.isatty())
    handler.setFormatter(
        logging.Formatter("%(asctime)s %(levelname)s %(message)s") if text else _Json()
    )
    logging.basicConfig(handlers=[handler], force=True)
    logging.getLogger("boldstream").setLevel(logging.INFO)


def log_result(message: Outbound) -> None:
    fields = {"run": message.run, "index": message.index}
    if isinstance(message, RunState):
        level = logging.WARNING if message.state in ("refused", "failed") else logging.INFO
        detail = message.reason or message.folder or ""
        fields |= {"event": message.state, "id": message.id}
        log.log(level, "run %r %s %s", message.run, message.state, detail, extra={"fields": fields})
    elif isinstance(message, Alert) and not message.acknowledged:
        fields |= {"event": "alert", "id": message.id, "rule": message.rule}
        log.warning("%r: %r", message.action, message.message, extra={"fields": fields})
