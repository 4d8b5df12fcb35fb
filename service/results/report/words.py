"""The verdict and the methods, in sentences."""

import numpy as np
from nibabel.affines import voxel_sizes

from boldstream.algorithms.clustering.leeway import LEEWAY
from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline.analysis import detection_settings
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.storage.summary import ContrastSummary, RunVerdict, Summary
from boldstream.streaming import Map

_ALL = "all conditions against baseline"
_HRFS = {"spm": "SPM's canonical HRF", "glover": "Glover's HRF", "gamma": "a gamma HRF"}


def headline(run: Snapshot, summary: Summary, verdict: RunVerdict) -> tuple[str, list[str]]:
    """A line on what the run found that goes with its verdict, and the reasons to list under it."""
    if verdict.level == "failed":
        return verdict.reasons[0], verdict.reasons[1:]
    own = [bool(found.confirmed) for found in summary.contrasts.values()]
    pooled = [bool(found.confirmed) for found in (summary.contrasts | summary.pooled).values()]
    hits = max(own, pooled, key=sum)
    line = "No activation was confirmed" if hits else "The data are usable"
    if any(hits):
        line = "Activation was confirmed" + ("" if all(hits) else " in some contrasts")
        if hits != own or (run.after and not run.pooled):
            line += f" together with the earlier run{'s' * (len(run.after) > 1)}"
    has_reservations = verdict.reasons and (any(hits) or not hits)
    return line + (", with reservations." if has_reservations else "."), verdict.reasons


def account(run: Snapshot, summary: Summary) -> list[str]:
    """What each map shows, and how the run went."""
    if run.brain is None:
        return []
    last = run.rows[-1].quality
    earlier = ", ".join(run.after)
    lines = []
    if run.after and not run.pooled:
        lines.append(
            f"The maps are pooled with {earlier}. All other figures are of this run alone."
        )
    for name, found in summary.contrasts.items():
        first = next((r.quality.index for r in run.rows if r.tiers.get(name, (0,))[0]), None)
        when = "" if first is None else f", first confirmed after {clock((first + 1) * run.tr)}"
        if run.after and not run.pooled:  # the earlier runs' voxels were there from the start
            when = ""
        lines.append(
            f"“{name}”{' in this run alone' * bool(run.pooled)}: {finding(run, found, when)}"
        )
        if name in summary.pooled:
            lines.append(f"“{name}” together with {earlier}: {finding(run, summary.pooled[name])}")
    if run.pooled:
        lines.append("The pooled maps are in this run's folder, and in the visit's report.")
    lines.append(
        f"{last.usable_minutes:.1f} of {(run.index + 1) * run.tr / 60:.1f} minutes are usable "
        f"({last.usable_share or 0:.0%} of the settled volumes)."
    )
    return lines + changes(run)


def changes(run: Snapshot) -> list[str]:
    """How the run's length and design differ from what was planned."""
    notes = run.design
    lines = [_length(run)] if run.planned else []
    if notes.ran_out_s is not None:
        lines.append(f"The design ran out at {clock(notes.ran_out_s)}; what follows is not fitted.")
    if any(alert.rule == "redesigned" for alert in run.alerts):
        lines.append(
            "The run was given its design while it was under way or afterwards, and the maps were "
            "made again from the start. If the design was chosen by its map, the error rate does "
            "not hold."
        )
    return lines + notes.correction.in_words()


def _length(run: Snapshot) -> str:
    assert run.planned
    first = run.design.first_planned or run.planned
    count = run.index + 1
    text = f"The run was planned as {first} volumes ({clock(first * run.tr)})"
    if run.planned != first:
        text += f", and {'extended' if run.planned > first else 'shortened'} to {run.planned}"
    if count < run.planned:
        advised = any(alert.action == "stop" for alert in run.alerts)
        return f"{text}. It ended early, after {count}{', on advice' * advised}."
    return f"{text}. It went on to {count}." if count > run.planned else f"{text}."


def finding(run: Snapshot, found: ContrastSummary, when: str = "") -> str:
    """What a map confirms and what it rules out."""
    assert run.brain
    if found.confirmed:
        regions = sum(region.tier == "confirmed" for region in found.regions)
        text = f"{found.confirmed:,} voxels in {regions} region{'s' * (regions > 1)}"
        text += f"{when or ' are confirmed'}."
    elif found.state == "ready":
        text = "nothing was confirmed, which does not prove it absent."
    else:
        text = "there was too little data to test it."
    if found.ruled_out:
        brain = run.brain.lattice.count
        text += (
            f" A response of {run.protocol.detection.least_effect_percent:g}% or more is ruled "
            f"out in {_percent(found.ruled_out, brain)} of the scanned brain, and "
            f"{_percent(brain - found.ruled_out - found.confirmed, brain)} is undecided."
        )
    elif found.ruled_out == 0 and found.state == "ready":
        text += " A response is ruled out nowhere."
    return text


def region_shares(run: Snapshot, found: Map) -> dict[str, list[str]]:
    """How much of each region that the protocol names is confirmed, ruled out and undecided."""
    if found.state == "waiting":
        return {}
    confirmed, shares = found.brain_tiers & 2 > 0, {}
    for name, voxels in run.regions.items():
        if len(voxels):
            counts = [int(each[voxels].sum()) for each in (confirmed, found.brain_ruled_out)]
            shares[name] = [_percent(n, len(voxels)) for n in (*counts, len(voxels) - sum(counts))]
    return shares


def _percent(part: int, whole: int) -> str:
    """Only none reads as 0%, and only all as 100%."""
    text = f"{part / whole:.0%}"
    return {"0%": "under 1%", "100%": "over 99%"}.get(text, text) if 0 < part < whole else text


def figures(run: Snapshot) -> dict[str, str]:
    qualities = [row.quality for row in run.rows]
    moves = [q.framewise_displacement for q in qualities if q.framewise_displacement is not None]
    if not moves:
        return {}
    return {
        "Mean displacement (FD)": f"{np.mean(moves):.2f} mm",
        "Largest displacement": f"{max(moves):.2f} mm",
        "Furthest from the start": f"{max(q.drift_mm or 0 for q in qualities):.1f} mm",
        "Median tSNR": f"{qualities[-1].tsnr or 0:.0f}",
        "Volumes fitted": f"{len(run.fitted[0])} of {run.index + 1}",
    }


def methods(run: Snapshot, summary: Summary) -> list[str]:
    design, steps, detection = (
        run.protocol.design,
        run.protocol.preprocessing,
        run.protocol.detection,
    )
    voxel = " x ".join(f"{size:.3g}" for size in voxel_sizes(run.affine))
    limits = [f"a framewise displacement over {steps.censor_fd_mm:g} mm"] * bool(steps.censor_fd_mm)
    limits += [f"DVARS over {steps.censor_dvars:g} times its usual level"] * bool(
        steps.censor_dvars
    )
    sentences = [
        f"{summary.volumes} EPI volumes ({' x '.join(map(str, run.shape))} voxels of {voxel} mm, "
        f"TR {run.tr:g} s) were analysed with boldstream {summary.versions['boldstream']}.",
        f"Each volume was aligned rigidly to volume {summary.reference_index} (counting from 0) "
        "and resliced with cubic B-splines." * (run.brain is not None),
        f"Volumes with {' or '.join(limits)} were left out." * bool(limits),
        f"Images were smoothed by {steps.smoothing_mm:g} mm FWHM."
        if steps.smoothing_mm
        else "Images were not smoothed.",
        "Each volume was scaled to the same mean." * steps.global_scaling,
    ]
    if summary.contrasts:
        terms = [f"the events convolved with {_HRFS[design.hrf]}"]
        terms[0] += ("", " and its time derivative", " and two derivatives")[design.derivatives]
        terms[0] += " at each slice's own time" * bool(summary.slice_times)
        terms += [f"drift slower than {design.high_pass_s:g} s"] * bool(design.high_pass_s)
        terms += ["six motion parameters"] * design.motion_regressors
        leeway = f", for a response up to {LEEWAY:g} s early or late" * bool(summary.verdict)
        tries = run.design.correction.tries
        noise = "white noise" if design.noise == "white" else "voxelwise autoregressive noise"
        where = ", ".join(listed(detection.search)) if summary.searched else "the brain mask"
        named = ", ".join(
            f"{name} ({_ALL if c.expression == 'task' else c.expression})"
            for name, c in summary.contrasts.items()
        )
        sentences += [
            f"A general linear model with {noise} was fitted recursively. Its regressors were: "
            f"{'; '.join(terms)}.",
            f"Contrasts: {named}.",
            f"Voxels in {where} were confirmed by contextual clustering (Salli et al. 2001; s = "
            f"{detection.s:g}){_steps(run)}. Its threshold was calibrated on surrogate designs, so "
            "that the chance of ever confirming a region with no effect in it was "
            f"{detection.alpha:g} for each contrast.",
            f"Effects of {detection.least_effect_percent:g}% or more were ruled out in each voxel "
            f"by a sequential probability ratio test at {detection.alpha:g}{leeway}.",
            "The core of a region is where the published rule also holds on the plain map.",
            f"As the design was shifted, a first region was tested at 1/{tries} of that rate."
            * (tries > 1),
            "A region's corrected p-value compares its sum of enhanced z with the largest in each "
            "of 1,000 surrogate maps.",
        ]
    if run.after:
        sentences.append(
            "Pooled maps combine runs as fixed effects. Each run has its own model, and they share "
            "one error rate. An F contrast, or one that the earlier runs lack, is not pooled."
        )
    if summary.t1_agreement:
        sentences.append("A T1-weighted image was registered to the run by mutual information.")
    if summary.contrasts and summary.names and summary.names.source:
        image = "T1-weighted image" if summary.names.source == "t1" else "reference volume"
        sentences.append(
            f"The {image} was fitted to the ICBM152 2009 template (Fonov et al. 2011), and regions "
            "were named from the atlas of Desikan et al. (2006), as distributed with abagen "
            "(Markello et al. 2021)."
        )
    if any(
        contrast.laterality for contrast in (*summary.contrasts.values(), *summary.pooled.values())
    ):
        sentences.append(
            "Laterality is (L - R) / (L + R) about the head's midline, of voxel counts at all "
            "thresholds from z = 3, each weighted by its threshold."
        )
    return list(filter(None, sentences))


def _steps(run: Snapshot) -> str:
    settings = detection_settings(run.protocol, voxel_sizes(run.affine))
    if settings.published:
        return ""
    steps = ["had the change of the whole brain taken off"] * settings.remove_global_effect
    steps += [f"was smoothed by {settings.smoothing_mm:.2g} mm"] * bool(settings.smoothing_mm)
    return f" of a map that {', '.join([*steps, 'was scaled to the local noise'])}"


def clock(seconds: float) -> str:
    return "{}:{:02d}".format(*divmod(round(seconds), 60))
