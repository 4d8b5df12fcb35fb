"""boldstream atlas"""

from pathlib import Path
from typing import Annotated

from typer import Argument, Option, Typer

from boldstream.service.cli.output import plain, progress

app = Typer(help="List the names of regions, or learn an atlas of your own.", rich_markup_mode=None)


@app.command()
def names() -> None:
    """List the regions that a protocol can name."""
    from boldstream.service.protocols.structures import atlas_names

    print("\n".join(atlas_names(sided=False)))
    print('\nPut left or right in front for one side, as in { atlas = "left precentral gyrus" }.')


@app.command()
def build(
    folders: Annotated[
        list[Path],
        Argument(metavar="SUBJECT_DIR...", help="Each holds brain.nii.gz and labels.nii.gz."),
    ],
    out: Annotated[Path, Option(metavar="A", help="The atlas, which is one file.")],
) -> None:
    """Learn fuzzy templates from labelled, skull-stripped brains."""
    from boldstream.service.pipeline.anatomy import atlases
    from boldstream.service.protocols.structures import label_name

    out = _file(out)
    out.parent.mkdir(parents=True, exist_ok=True)
    with progress("register", len(folders)) as advance:
        advance(0, "")
        atlas = atlases.build(folders, lambda done: advance(done, ""))
    atlases.write_atlas(out, atlas)
    print(f"Wrote {plain(str(out))}: {', '.join(map(label_name, atlas.numbers))}")


@app.command()
def label(
    t1: Annotated[Path, Argument(metavar="T1", help="With or without the skull.")],
    atlas: Annotated[Path, Option(metavar="A", help="From `boldstream atlas build`.")],
    out: Annotated[Path, Option(metavar="F", help="A label image on the T1's grid.")],
) -> None:
    """Label a T1-weighted image."""
    import numpy as np

    from boldstream.algorithms.core.resampling import Image
    from boldstream.service.pipeline.anatomy import atlases
    from boldstream.service.protocols.structures import label_name
    from boldstream.service.storage.nifti import check_image_name, write_image
    from boldstream.streaming.files.images import read_image

    check_image_name(out)
    learned, (data, affine) = atlases.read_atlas(_file(atlas)), read_image(t1)
    with progress("label", 1) as advance:
        advance(0, "this takes about 20 s")
        found = learned.label(Image(np.nan_to_num(data.astype(np.float32)), affine))
        advance(1, "")
    out.parent.mkdir(parents=True, exist_ok=True)
    write_image(out, found.data, affine)
    for number in learned.numbers:
        size = np.count_nonzero(found.data == number) * abs(np.linalg.det(affine)) / 1000
        print(f"{number:4}  {label_name(number):18}{size:5.1f} ml")
    print(f"Wrote {plain(str(out))}")


def _file(path: Path) -> Path:
    return path / "atlas.npz" if path.is_dir() else path
