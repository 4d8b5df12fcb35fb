"""The verdict and the methods, in sentences."""

import numpy as np
from nibabel.affines import voxel_sizes

from boldstream.service.inputs.settings import listed
from boldstream.service.pipeline.analysis import detection_settings
from boldstream.service.pipeline.snapshot import Snapshot
from boldstream.service.storage.summary import ContrastSummary, Summary
from boldstream.streaming import Map

_DOUBTS = {
    "task_motion": "The head moved with the task, which can mimic or hide activation.",
    "global_effect": "The whole brain changed with the task, as it does with breathing.",
    "region_ruled_out": "An expected region showed no response.",
    "tr_mismatch": "The volumes did not arrive at the pace of the TR.",
    "continued": "The sender broke off, and the parts may not be of one scan.",
    "redesigned": "The run was given its design while it was under way, and the maps were made "
    "again from the start. If the design was chosen by its map, the error rate does not hold.",
    "setup": "There was a fault in the set-up; see the alerts.",
    "ghost": "The images have strong ghosts.",
    "noisy": "The images are very noisy.",
    "geometry": "The slices changed during the scan, and this is the part after that.",
    "anatomy": "Some of the anatomy could not be used; see the alerts.",
}
RESTLESS = "Much of the run was spoiled."
_ALL = "all conditions against baseline"
_HRFS = {"spm": "SPM's canonical HRF", "glover": "Glover's HRF", "gamma": "a gamma HRF"}


def verdict(run: Snapshot, summary: Summary) -> tuple[str, str, list[str]]:
    """A tone (good, unsure or bad), a headline and its reasons."""
    if run.brain is None:
        return "bad", "This run is too short, or too blank, to analyse.", []
    last, lines = run.rows[-1].quality, []
    share, earlier = last.usable_share or 0.0, ", ".join(run.after)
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
        f"({share:.0%} of the settled volumes)."
    )
    against = doubts(run)
    if last.minutes_to_goal:
        against.append(
            f"The goal of {run.protocol.quality.goal_minutes:g} minutes was not reached."
        )
    against += [RESTLESS] * is_restless(run)
    if share < 0.6:
        return "bad", "Too much of this run is spoiled. Consider repeating it.", lines + against
    own = [bool(found.confirmed) for found in summary.contrasts.values()]
    pooled = [bool(found.confirmed) for found in (summary.contrasts | summary.pooled).values()]
    hits = max(own, pooled, key=sum)
    headline = "The data are usable" if not hits else "No activation was confirmed"
    if any(hits):
        headline = "Activation was confirmed" + ("" if all(hits) else " in some contrasts")
        if hits != own or (run.after and not run.pooled):
            headline += f" together with the earlier run{'s' * (len(run.after) > 1)}"
    tone = "good" if all(hits) and not against else "unsure"
    return tone, headline + (", with reservations." if against else "."), lines + against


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


def doubts(run: Snapshot) -> list[str]:
    """The faults that a run brings into any map that holds it."""
    rules = {alert.rule for alert in run.alerts}
    lines = [sentence for rule, sentence in _DOUBTS.items() if rule in rules]
    if missing := run.index + 1 - len(run.rows):
        lines.append(f"{missing} volume(s) never arrived.")
    return lines


def is_restless(run: Snapshot) -> bool:
    return (run.rows[-1].quality.usable_share or 0.0) < 0.8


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
            f"by a sequential probability ratio test at {detection.alpha:g}.",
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
