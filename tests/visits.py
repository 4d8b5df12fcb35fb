"""Visits on the disk, whose runs are copies of a stored one."""

import shutil

import msgspec
import nibabel as nib
import numpy as np
from msgspec.structs import replace

from boldstream.service.storage.summary import Laterality, read_summary
from boldstream.service.storage.visit_record import VISITS, RunRecord, VisitRecord, write_visit
from tests.handover import FINISHED

POOLED_LABEL = "right insula"


def visit(data, steps=(), **runs):
    """Each run has these fields in its record. One with ``after`` has a pooled map."""
    records = []
    for name, fields in runs.items():
        summary = read_summary(folder := shutil.copytree(FINISHED, data / name))
        summary.protocol = fields.get("protocol", "tap")
        if after := fields.get("after"):
            summary.after, summary.pooled = after, {"tapping": _pooled(folder, summary)}
        summary.write(folder)
        usual = {"state": "done", "protocol": summary.protocol, "design": summary.protocol}
        usual |= {"has_reference": True}
        records.append(RunRecord(id=name, started=summary.started, **usual | fields))
    started = read_summary(FINISHED).started
    record = VisitRecord(id="v", started=started, steps=list(steps), runs=records)
    write_visit(data / VISITS / "v", msgspec.json.encode(record))
    return data / VISITS / "v"


def _pooled(folder, summary):
    """The run's own map, with z negated, the masks mirrored, and other names."""
    own = summary.contrasts["tapping"]
    for path in list(folder.glob("contrast-tapping_*.nii.gz")):
        image = nib.load(path)
        data = np.asarray(image.dataobj)
        changed = nib.Nifti1Image(data[::-1] if "mask" in path.name else -data, image.affine)
        nib.save(changed, folder / path.name.replace("tapping", "tapping_runs-pooled"))
    regions = [replace(region, label=POOLED_LABEL) for region in own.regions]
    sides = [Laterality(Laterality.WHOLE, -0.8, -0.9, -0.7)]
    return replace(own, file="tapping_runs-pooled", regions=regions, laterality=sides)
