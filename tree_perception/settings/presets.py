"""Named sets of values that differ from the defaults, by dotted key."""

from typing import Any

PRESETS: dict[str, dict[str, Any]] = {
    "default": {},
    "paper": {"tracking.method": "lines", "tracking.keyframe_m": 0.5, "rld.smoothing_m": 0.2},
    "saplings": {"survey.min_dbh_m": 0.0, "survey.thinning_m": 0.01},
    "street": {"survey.reject_poles": True, "survey.scan": "ground-based"},
}

PURPOSES = {
    "default": "Harvester drives and surveys of grown stands.",
    "paper": "The onboard method of Sihvo et al. as published, without refinement.",
    "saplings": "Surveys of regeneration: thin stems, close together.",
    "street": "Mobile surveys of streets, where poles stand among the trees.",
}
