"""The names of the files in a run's folder."""

REFERENCE = "boldref.nii.gz"
BRAIN = "desc-brain_mask.nii.gz"
SEARCH = "desc-search_mask.nii.gz"
TSNR = "stat-tsnr_statmap.nii.gz"
CONFOUNDS = "desc-confounds_timeseries.tsv"
LIVE = "desc-live_timeseries.tsv"
EVENTS = "desc-modelled_events.tsv"
TIMELINE = "timeline.jsonl"
ALERTS = "alerts.jsonl"
T1 = "desc-brain_T1w.nii.gz"
CONNECTIVITY = "connectivity.json"
REPORT = "report.html"


def z_file(contrast: str) -> str:
    return stat_file(contrast, "z")


def stat_file(contrast: str, statistic: str) -> str:
    return f"contrast-{contrast}_stat-{statistic}_statmap.nii.gz"


def mask_file(contrast: str, description: str) -> str:
    return f"contrast-{contrast}_desc-{description}_mask.nii.gz"


def region_file(region: str) -> str:
    return f"region-{region}_mask.nii.gz"
