"""What one sweep adds to each followed stem: its tallies, its span and its sample of returns.

`new` holds the sweep's tallies for `stems`. The other arrays are those of `StemTracks`, with a row for each slot.
"""

import math

import numpy as np
from numpy.typing import NDArray

from tree_perception.core.arrays import Floats, Ints
from tree_perception.core.compiled import kernel
from tree_perception.sensors.lidar.beam import channel
from tree_perception.sensors.lidar.sweep import Sweep
from tree_perception.sensors.lidar.viewpoints import weight_towards
from tree_perception.stems import shape
from tree_perception.stems.sweeps.rays import (
    BOLE,
    COUNTS,
    HIGH,
    LAYER_COLUMNS,
    LAYERED,
    LEFT,
    LOW,
    NEAR,
    ON,
    RIGHT,
    THROUGH,
)

_FADE = 0.75  # of a recent tally, with each sweep that adds to it
_GONE_SHARE = 0.25  # of the rays at a stem that end there, below which it is not there any more


@kernel
def weights_towards(by_direction: Floats, ways: Floats) -> Floats:
    """Of a `Look`, towards the end of each of `ways` from the sensor."""
    weights = np.empty(len(ways))
    for k in range(len(ways)):
        weights[k] = weight_towards(by_direction, ways[k, 0], ways[k, 1])
    return weights


@kernel
def add_recent(stems: Ints, new: Floats, tallies: Floats) -> None:
    """Old evidence fades only as new comes in: a hidden stem keeps what it has."""
    for k in range(len(stems)):
        fade = _FADE if new[k, ON] + new[k, THROUGH] > 0 else 1.0
        for column in range(COUNTS):
            tallies[stems[k], column] = tallies[stems[k], column] * fade + new[k, column]


@kernel
def add_layers(stems: Ints, new: Floats, layers: Floats, boles: Floats) -> None:
    """Likewise for the tallies by height, and the bole that they give, of the stems that are still there."""
    for k in range(len(stems)):
        if new[k, ON] + new[k, NEAR] > _GONE_SHARE * new[k, THROUGH]:
            boles[stems[k]] = new[k, BOLE]
            for column in range(LAYER_COLUMNS):
                layers[stems[k], column] = layers[stems[k], column] * _FADE + new[k, LAYERED + column]


@kernel
def add_look(
    stems: Ints, new: Floats, weights: Floats, position: Floats, first_from: Floats, state: NDArray[np.void],
    rays: Floats, spans: Floats,
) -> None:  # fmt: skip
    """A look at an empty place says that a stem has gone, and nothing of what it was."""
    for k in range(len(stems)):
        s, stem, weight = stems[k], state[stems[k]], weights[k]
        if new[k, ON] + new[k, NEAR] >= _GONE_SHARE * new[k, THROUGH]:
            for column in range(COUNTS):
                rays[s, column] += weight * new[k, column]
        if new[k, ON] < 3:
            stem["unseen"] += 1
        elif weight > 0:
            x, y, z = first_from[s, 0] - position[0], first_from[s, 1] - position[1], first_from[s, 2] - position[2]
            stem["baseline_m"] = max(stem["baseline_m"], math.sqrt(x * x + y * y + z * z))
            stem["views"], stem["hits"], stem["unseen"] = stem["views"] + 1, stem["hits"] + new[k, ON], 0
            stem["viewpoints"] += weight
            stem["outlined"] += weight * min(new[k, LEFT], new[k, RIGHT])
            spans[s, 0], spans[s, 1] = min(spans[s, 0], new[k, LOW]), max(spans[s, 1], new[k, HIGH])


@kernel
def keep_returns(
    sweep: Sweep, feet: Floats, stems: Ints, pairs: Ints, outlined: Floats, weights: Floats, returns: Floats,
    counts: Ints, state: NDArray[np.void],
) -> None:  # fmt: skip
    """Reservoir sampling: a return is as likely to be kept as the weight of its look says."""
    points = sweep.points
    for k in range(len(pairs)):
        s, n = stems[pairs[k, 0]], pairs[k, 1]
        if ((k + state[s]["views"] * 7919) * 2654435761) % 2**32 >= weights[pairs[k, 0]] * 2**32:
            continue
        slot = state[s]["offered"]
        state[s]["offered"] = slot + 1
        if slot >= returns.shape[1]:
            slot = (((slot * 2654435761) % 2**32) * (slot + 1)) >> 32
        if slot < returns.shape[1]:
            counts[s] = max(counts[s], slot + 1)
            for axis in range(3):
                returns[s, slot, axis] = points[n, axis] + sweep.position[axis] - feet[s, axis]
                returns[s, slot, shape.RAY + axis] = points[n, axis] - sweep.velocity[axis] * points[n, 3]
            returns[s, slot, shape.CHANNEL] = channel(sweep.lidar, sweep.measured, sweep.source[n])
            returns[s, slot, shape.OUTLINED] = outlined[pairs[k, 0]]
