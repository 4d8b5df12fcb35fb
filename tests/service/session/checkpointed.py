"""Checks that a run comes back from a checkpoint just as it does from its journal."""

import shutil
import tempfile
from pathlib import Path
from unittest import mock

import msgspec
import numpy as np

from boldstream.service.session import checkpoints
from boldstream.service.session.recovery import replay
from boldstream.service.storage.object_state import copy_state

# Times, and what only tells how much work a replay may skip.
_INCIDENTAL = {"_heard", "_waiting_since", "_arrived", "timing", "stopwatch", "_tables_from"}


def take_checkpoint(desk):
    """False if the run is in the middle of something."""
    runs = desk.session.runs
    runs.checkpoints.wait(60)
    with mock.patch.object(checkpoints, "EVERY", 0):
        runs.checkpoints.take_if_due(runs.newest)
    runs.checkpoints.wait(60)
    return runs.newest.is_at_rest


def send_and_take_checkpoint(desk, volumes):
    """Send the volumes, with a checkpoint after the first one that allows it."""
    taken = False
    for volume in volumes:
        desk.send(volume)
        taken = taken or take_checkpoint(desk)
    assert taken


def assert_checkpoint_is_exact(desk):
    live = desk.session.runs.newest
    assert live.journal.flush()
    with tempfile.TemporaryDirectory() as folder:
        shutil.copytree(desk.folder, copy := Path(folder) / "runs", ignore=_being_written)
        workspace, found = copy / ".active" / live.run.id, []
        for name in (".checkpoints", ".none"):
            kept = checkpoints.Checkpoints(copy / ".active" / name)
            found.append(replay(workspace, kept))
            found[-1].live.run.defer(int)()  # a look may be under way
            kept.close()
        quick, slow = found
        assert quick.replayed < slow.replayed == live.run.volumes
        states = [copy_state(e.live, checkpoints.KINDS, e.live.run.defer)() for e in found]
        ours, theirs = (_flat(state, state.tree, "live", []) for state in states)
        differing = [name for name in ours | theirs if ours.get(name) != theirs.get(name)]
        assert not differing, differing[:20]
        assert len(ours) > 500
        for each in found:
            each.live.run.flush()
            each.live.close()


def _being_written(_, names):
    return [name for name in names if name.endswith((".part", ".tmp"))]


def _flat(state, node, path, seen):
    """Each value by its path. What is met twice is listed twice, since sharing may differ."""
    if not isinstance(node, list):
        return {path: repr(float(node) if type(node) is int else node)}
    tag = node[0]
    if tag == "same":
        return {path + key: value for key, value in (seen[node[1]] or {}).items()}
    if tag in ("number", "optional"):
        return {path: repr(node)} if tag == "number" else {}
    seen.append(None)
    place, flat = len(seen) - 1, {}
    if tag == "array":
        array = state.arrays[node[1]]
        flat[""] = array.dtype, array.shape, np.ascontiguousarray(array).tobytes()
    elif tag == "part":
        flat |= _flat(part := state.parts[node[1]], part.tree, "", [])
    elif tag == "object":
        for name, each in node[2].items():
            values = _flat(state, each, f".{name}", seen)
            flat |= {} if name in _INCIDENTAL else values
    elif tag in ("fixed", "generator"):
        flat[""] = node[1]
    else:
        for side, items in enumerate(node[1 : 3 if tag == "dict" else 2]):
            if items[0] == "nodes":
                for number, each in enumerate(items[1]):
                    flat |= _flat(state, each, f"[{side}, {number}]", seen)
            else:
                plain = msgspec.msgpack.decode(items[2]) if items[0] == "rows" else items[1]
                plain = [float(each) if type(each) is int else each for each in plain]
                flat[f"[{side}]"] = repr(sorted(plain) if tag == "set" else plain)
    seen[place] = flat
    return {path + key: value for key, value in flat.items()}
