"""`rld`: the onboard detector, relative log density, on a whole cloud (Sihvo et al.).

Unlike in the paper, there is no limit of 20 stems.
"""

import numpy as np

from tree_perception.settings.drive import RldSettings
from tree_perception.stems.clouds.plot import Candidate, Detection, Plot
from tree_perception.stems.rld import density_peaks, fit_line

SPREAD_SPACINGS = 0.5  # a sparse scan is a noisy one too
REACH_ROIS = 2.0  # the line may lie on one side of the stem


def detect(plot: Plot, settings: RldSettings) -> Detection:
    """Every peak whose returns lie along an upright line. A survey has no one sensor, so range does not count."""
    cut = plot.between(settings.low_m, settings.high_m)
    peaks = density_peaks(plot.points[cut], settings, from_sensor=False)
    lines = []
    for peak in peaks.xy:
        near = plot.around(peak[0], peak[1], settings.roi_m)
        near = near[(plot.heights_m[near] >= settings.low_m) & (plot.heights_m[near] < settings.high_m)]
        if line := fit_line(plot.points[near], peak, settings.roi_m):
            lines.append(line)
    most_spread = np.hypot(settings.max_spread_m, SPREAD_SPACINGS * plot.spacing_m)
    length, reach = settings.high_m - settings.low_m, REACH_ROIS * settings.roi_m
    stems = [
        Candidate(line.centre, line.direction[:2] / line.direction[2], length, reach)
        for line in lines
        if line.radial_spread_m <= most_spread
    ]
    counts = {"echoes in the cut": len(cut), "peaks": len(peaks.xy), "lines": len(lines), "slim lines": len(stems)}
    return Detection(stems, counts)
