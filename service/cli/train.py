"""boldstream train"""

from pathlib import Path
from typing import TYPE_CHECKING, Annotated

from typer import Argument, Option

from boldstream.algorithms.errors import InputError
from boldstream.service.cli.output import plain

if TYPE_CHECKING:
    from collections.abc import Sequence

    from boldstream.service.results.training import LeftOut


def train(
    runs: Annotated[
        list[Path], Argument(metavar="RUN_DIR...", help="Finished runs of one person, with events.")
    ],
    out: Annotated[Path, Option(metavar="MODEL", help="The file for the decoder.")],
    condition: Annotated[
        list[str] | None,
        Option(metavar="NAME", help="One to tell apart; repeatable. [default: all]"),
    ] = None,
) -> None:
    """Train a decoder on finished runs, and test it on runs left out."""
    from boldstream.service.protocols.decoder_file import pack_model
    from boldstream.service.results.folder.reader import read_snapshot
    from boldstream.service.results.training import Training
    from boldstream.streaming.files.atomic import write_whole

    _check_out(out)
    training = Training([read_snapshot(run) for run in runs], condition or ())
    model, _ = training.model()
    content = pack_model(model)
    try:
        out.parent.mkdir(parents=True, exist_ok=True)
        write_whole(out, content)
    except OSError as error:
        raise InputError(f"--out {out}: cannot write there ({error.strerror})") from None
    print(
        f"The decoder tells apart {plain(', '.join(model.conditions))}. It reads "
        f"{len(model.places):,} voxels, and smooths over {model.smoothing_s:g} s.",
        flush=True,
    )
    _print_accuracy(training.left_out(), model.conditions)
    print(f"It is in {plain(str(out))}; give that to --decoder")


def _check_out(out: Path) -> None:
    from boldstream.service.protocols.decoder_file import read_model

    try:
        if out.exists() and (out.is_dir() or out.stat().st_size):
            read_model(out)
    except InputError:
        raise InputError(f"--out {out}: is there, and is no decoder; give another name") from None


def _print_accuracy(tested: "Sequence[LeftOut]", conditions: "Sequence[str]") -> None:
    import numpy as np

    from boldstream.algorithms.decoding.training import balanced_accuracy, is_near_chance

    if not tested:
        print("Its accuracy is unknown, because that takes a second run to leave out.")
        return
    labels = np.concatenate([each.labels for each in tested])
    guesses = np.concatenate([each.guesses for each in tested])
    accuracy, chance = balanced_accuracy(guesses, labels), 1 / len(conditions)
    print(f"Accuracy with whole runs left out: {accuracy:.1%} of volumes (chance {chance:.1%})")
    for each in tested:
        print(f"  {balanced_accuracy(each.guesses, each.labels):6.1%}  run {plain(each.run)}")
    for number in np.unique(labels):
        print(f"  {(guesses[labels == number] == number).mean():6.1%}  {plain(conditions[number])}")
    if is_near_chance(accuracy, labels, len(conditions)):
        print("That could be luck. Add runs, or tell fewer conditions apart, before relying on it.")
