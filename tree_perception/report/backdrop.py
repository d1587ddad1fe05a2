"""Rasters as coloured images, to lie under the stems in the picture and in the report."""

from dataclasses import dataclass

import numpy as np
from PIL import Image

from tree_perception.core.arrays import Floats
from tree_perception.core.records import FREE, OCCUPIED, Grids, Result

Colour = tuple[int, int, int]
FREE_COLOUR, OCCUPIED_COLOUR, UNKNOWN_COLOUR = (214, 229, 186), (104, 92, 80), (243, 243, 239)
GROUND_RAMP = [(180, 212, 176), (238, 232, 184), (214, 178, 140)]
SLOPE_RAMP = [(214, 229, 186), (240, 208, 140), (196, 110, 80)]
CANOPY_RAMP = [(240, 234, 204), (170, 205, 150), (52, 120, 84)]
STEEPEST_SHOWN_DEG = 45.0
RELIEF_GAIN, RELIEF_LIMIT = 0.16, 0.1  # change in brightness for a unit of gradient, and at most
MAX_SIDE_PIXELS = 4096


@dataclass(frozen=True)
class Backdrop:
    """An image with north up, and where it lies."""

    name: str
    image: Image.Image
    left_m: float
    bottom_m: float
    cell_m: float
    key: list[tuple[str, Colour]]  # for the legend


def backdrops(result: Result) -> list[Backdrop]:
    """The layers that the result has, the most telling first."""
    layers = []
    if result.canopies is not None and result.canopies[0].elevation_m.size:
        tallest_m = max(_range(canopy.elevation_m)[1] for canopy in result.canopies)
        for name, canopy in zip(("Before", "After"), result.canopies, strict=True):
            layers.append(_ramped(name, canopy, canopy.elevation_m, (0, tallest_m), CANOPY_RAMP, "canopy {:.0f} m"))
    if (only := result.canopy) is not None:
        heights_m = (0, _range(only.elevation_m)[1])
        layers.append(_ramped("Canopy", only, only.elevation_m, heights_m, CANOPY_RAMP, "canopy {:.0f} m"))
    if (grids := result.grids) is not None and grids.occupancy.size:
        if result.kind == "drive":
            layers.append(_occupancy(grids))
        heights = _range(grids.elevation_m)
        layers.append(_ramped("Elevation", grids, grids.elevation_m, heights, GROUND_RAMP, "ground {:.1f} m"))
        layers.append(_ramped("Slope", grids, grids.slope_deg, (0, STEEPEST_SHOWN_DEG), SLOPE_RAMP, "slope {:.0f}°"))
    return layers


def _occupancy(grids: Grids) -> Backdrop:
    """Free ground is lit from the north-west, so that its relief shows."""
    occupancy, heights = _thinned(grids.occupancy), _thinned(grids.elevation_m)
    colours = np.full((*occupancy.shape, 3), UNKNOWN_COLOUR, np.uint8)
    light = np.ones(occupancy.shape, np.float32)
    if min(heights.shape) > 1:
        northward, eastward = np.gradient(heights, grids.cell_m * _stride(grids.occupancy))
        light = 1 + np.clip(RELIEF_GAIN * np.nan_to_num(eastward - northward), -RELIEF_LIMIT, RELIEF_LIMIT)
    free = occupancy == FREE
    colours[free] = np.minimum(light[free, None] * np.array(FREE_COLOUR, np.float32), 255)
    colours[occupancy == OCCUPIED] = OCCUPIED_COLOUR
    key = [("free", FREE_COLOUR), ("occupied", OCCUPIED_COLOUR), ("ground unseen", UNKNOWN_COLOUR)]
    return _placed("Occupancy", grids, Image.fromarray(colours[::-1]), key)


def _ramped(
    name: str, grids: Grids, values: Floats, limits: tuple[float, float], ramp: list[Colour], label: str
) -> Backdrop:
    (low, high), values = limits, _thinned(values)
    steps = np.where(np.isfinite(values), np.clip((values - low) / max(high - low, 1e-6), 0, 1) * 254, 255)
    stops = np.linspace(0, 254, len(ramp))
    palette = np.stack([np.interp(np.arange(255), stops, channel) for channel in np.transpose(ramp)], axis=1)
    image = Image.fromarray(steps.astype(np.uint8)[::-1])
    image.putpalette(np.vstack([palette, UNKNOWN_COLOUR]).astype(np.uint8).tobytes())
    return _placed(name, grids, image, [(label.format(low), ramp[0]), (label.format(high), ramp[-1])])


def _placed(name: str, grids: Grids, image: Image.Image, key: list[tuple[str, Colour]]) -> Backdrop:
    left_m, bottom_m = map(float, grids.origin)
    return Backdrop(name, image, left_m, bottom_m, grids.cell_m * _stride(grids.occupancy), key)


def _range(values: Floats) -> tuple[float, float]:
    known = values[np.isfinite(values)]
    low, high = np.percentile(known[:: 1 + len(known) // 50_000], [0.5, 99.5]) if len(known) else (0, 1)
    return float(low), float(high)


def _stride(raster: np.ndarray) -> int:
    return -(-max(raster.shape) // MAX_SIDE_PIXELS)


def _thinned(raster: np.ndarray) -> np.ndarray:
    return raster[:: _stride(raster), :: _stride(raster)]
