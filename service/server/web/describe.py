"""The service's state, and a run's, as the console reads them."""

import time
from typing import Any

from boldstream.algorithms.detectors import DETECTORS
from boldstream.service.pipeline.remedies import remedies
from boldstream.service.pipeline.response_words import shift_in_words
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.pipeline.verdict import judge
from boldstream.service.server.web.context import Context
from boldstream.service.session.matching import AFTER_END

_REFUSAL_SHOWN = 30.0  # seconds
_LONGEST_TR = 10.0


def status(context: Context) -> dict[str, Any]:
    session, shown, now = context.session, context.session.status, time.monotonic()
    live = (session.runs.open | session.runs.closing).get(shown.run_id or "")
    # A refit for late events keeps the design, so the console need not hide its maps meanwhile.
    catch_up = live.catch_up if live and live.catch_up and not live.catch_up.is_refit else None
    refused_at, refusal = shown.refusal or (0.0, None)
    is_scanning_on = (refusal or "").endswith(AFTER_END) and now - refused_at < _LONGEST_TR
    previous = session.visits.previous
    return {
        "ready": shown.ready,
        "run": shown.run_id,
        "running": shown.run_id in session.runs.open,
        "catching_up": catch_up and {"done": catch_up.volumes, "of": catch_up.total},
        "correcting": session.corrections.pending,
        "silent_s": shown.heard and round(now - shown.heard, 1),
        "saved": shown.saved,
        "protocols": sorted(session.library.named),
        "chosen": session.state.chosen,
        "announced": list(session.state.announced),
        "detectors": list(DETECTORS),
        "sidelines": session.secondary.answers,  # the key is released, so it keeps its name
        "alerts": shown.open_alerts(),
        "visit": session.visits.message,
        "previous_visit": previous and previous.started,
        "scanning_after_end": is_scanning_on and shown.run_id not in session.runs.open,
        "plans": list(session.visits.plans),
        "refusal_is_news": not (refusal or "").endswith(AFTER_END),
        "refusal": refusal if now - refused_at < _REFUSAL_SHOWN else None,
    }


def outline(run: Snapshot) -> dict[str, Any]:
    """Describe a run, without its events, rows and images."""
    protocol = run.protocol
    return {
        "id": run.id,
        "run": run.run,
        "started": run.started,
        "ended_by": run.ended_by,
        "saved": run.saved,
        "protocol": run.protocol_name,
        "series": run.series_name,
        "kind": run.kind,
        "tr": run.tr,
        "planned": run.planned,
        "index": run.index,
        "reference_index": run.brain.reference_index if run.brain else None,
        "contrasts": list(run.maps),
        "revision": run.revision,
        "after": run.after,
        "pooled": list(run.pooled),
        "regions": [name for name, voxels in run.regions.items() if len(voxels)],
        "anatomy": run.anatomy is not None,
        "sides_known": run.sides_known,
        "centres": run.centres,
        "alerts": run.alerts,
        "verdict": judge(run) if run.ended_by else None,
        "response": run.response,
        "timing": shift_in_words(run.response.shift) if run.response.shift else None,
        "remedies": remedies(run),
        "correction": run.design.correction,
        "ran_out_s": run.design.ran_out_s,
        "changes": run.design.correction.in_words(),
        "usable_fd_mm": protocol.quality.usable_fd_mm,
        "censor_fd_mm": protocol.preprocessing.censor_fd_mm,
        "censor_dvars": protocol.preprocessing.censor_dvars,
        "goal_minutes": protocol.quality.goal_minutes,
    }
