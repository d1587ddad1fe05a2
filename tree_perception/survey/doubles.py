"""Stems that are in a cloud twice, because two passes of the scanner were not laid on one another.

The copy of each stem then lies the same way from it as the copies of its neighbours do. Real twins lie any way. Trees
that were planted in a row go on past the second one, and those of twin rows are of unlike size.

Copies that overlap are found as one stem, which is too thick. They show in the slices at breast height, where each
return has a fellow at one and the same offset.
"""

import numpy as np
from scipy.ndimage import gaussian_filter
from scipy.spatial import cKDTree
from scipy.special import gammainc

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.core.errors import InputError
from tree_perception.core.records import Tree, tree_values

FURTHEST_COPY_M = 2.0
NEIGHBOURS = 48  # the pairs that each pair is compared with
OFFSET_M = 0.07  # by which the offsets of two pairs may differ
TURNS_RAD = np.radians(np.arange(-3, 3.1, 0.25))  # of one pass against the other
OTHER_WAYS = np.exp(
    1j * np.radians(np.arange(30, 151, 20))
)  # as many pairs lie these ways as would lie alike by chance
LEAST_BY_CHANCE, MOST_CHANCE = 0.1, 1e-5
MOST_IN_ROWS = 0.2  # share of the pairs that have a third stem in line
CLOSEST_ROWS_M = 0.6  # twin rows are further apart, so in closer pairs the sizes need not be compared
ALIKE_IN_SIZE = 0.4  # the DBH of a stem and its copy differ by under this share of what two stems' do
LEAST_PAIRS = 5
MOST_DOUBLED = 0.2  # of all stems: with more, the diameters of the others cannot be trusted either
BLOCK_PAIRS = 20_000
CELL_M, REACH_CELLS, PEAK_CELLS = 0.01, 50, 5  # of the picture of the offsets between returns
LEAST_CELLS, MOST_SLICES, LEAST_SLICES = 15, 60, 8
LEAST_ECHO, CLEARLY_HIGHEST = 0.3, 3.0  # the peak at the offset, over that at zero, and over any other
REMEDY = (
    "Register them again, or give each pass as a file of its own, and they are aligned by their stems. "
    "If the cloud is right as it is, set survey.align=false"
)


def copies_among(trees: list[Tree]) -> tuple[set[int], list[str]]:
    """The rows of the `trees` that repeat another, and a warning. Raises InputError if there are many."""
    rows = np.flatnonzero([tree.found_by == "stem" for tree in trees])
    stems = tree_values(trees, "x", "y", "dbh_m")[rows]
    pairs = doubled_pairs(stems[:, :2], stems[:, 2])
    if len(pairs) < LEAST_PAIRS:
        return set(), []
    apart_m = np.median(np.linalg.norm(stems[pairs[:, 0], :2] - stems[pairs[:, 1], :2], axis=1))
    found = f"{len(pairs)} stems are in the cloud twice, {100 * apart_m:.0f} cm apart: its passes are not registered"
    if 2 * len(pairs) > MOST_DOUBLED * len(stems):
        raise InputError(f"{found}. {REMEDY}")
    copies = {min(pair, key=lambda row: len(trees[row].curve)) for pair in rows[pairs].tolist()}
    return copies, [f"{found}. Each of them is listed once."]


def require_single_bark(slices: list[Floats]) -> None:
    """Raise InputError if the stems' `slices`, each (n, 2), all hold their bark twice."""
    if (offset_m := bark_offset_m(slices)) is not None:
        raise InputError(
            f"each stem is in the cloud twice, {100 * offset_m:.0f} cm apart, so that it would be measured too thick: "
            f"its passes are not registered. {REMEDY}"
        )


def bark_offset_m(slices: list[Floats]) -> float | None:
    """The one offset at which the slices repeat themselves, if any. Scan lines and grids repeat at many."""
    size = 2 * REACH_CELLS + 1
    pictures = []
    for xy in slices[:: 1 + len(slices) // MOST_SLICES]:
        cells = np.unique(np.rint(xy.astype(float) / CELL_M).astype(np.int64), axis=0)
        if len(cells) >= LEAST_CELLS:
            steps = (cells[:, None] - cells)[~np.eye(len(cells), dtype=bool)]
            steps = steps[(abs(steps) <= REACH_CELLS).all(axis=1)] + REACH_CELLS
            pictures.append(np.bincount(steps @ (size, 1), minlength=size**2).reshape(size, size) / len(cells) ** 2)
    if len(pictures) < LEAST_SLICES:
        return None
    picture = np.mean(pictures, axis=0)
    middle = slice(REACH_CELLS - 1, REACH_CELLS + 2)
    picture[REACH_CELLS, REACH_CELLS] = picture[middle, middle].max()  # no return was paired with itself
    peaks = (gaussian_filter(picture, 1.2) - gaussian_filter(picture, 3.0)).ravel()
    offsets = (np.argwhere(np.ones((size, size))) - REACH_CELLS) @ np.array([1, 1j])
    aside = abs(offsets) > PEAK_CELLS
    best = offsets[aside][peaks[aside].argmax()]
    elsewhere = aside & (abs(offsets - best) > PEAK_CELLS) & (abs(offsets + best) > PEAK_CELLS)
    needed = max(LEAST_ECHO * peaks[~aside].max(), CLEARLY_HIGHEST * peaks[elsewhere].max())
    is_own_peak = abs(best) > PEAK_CELLS + 1  # and not the flank of that at zero
    return float(abs(best)) * CELL_M if is_own_peak and peaks[aside].max() > needed else None


def doubled_pairs(places: Floats, dbh_m: Floats) -> Ints:
    """The rows (k, 2) of the stems at `places` (n, 2) that are copies of each other. An unknown DBH is NaN."""
    lookup = cKDTree(places)
    pairs = lookup.query_pairs(FURTHEST_COPY_M, output_type="ndarray")
    if len(pairs) < LEAST_PAIRS:
        return pairs[:0]
    pairs = pairs[_lie_alike(places[pairs])]
    first, second = places[pairs[:, 0]], places[pairs[:, 1]]
    beyond = (2 * second - first, 2 * first - second, 3 * second - 2 * first, 3 * first - 2 * second)
    in_rows = np.any([lookup.query(place)[0] < 2 * OFFSET_M for place in beyond], axis=0)
    if in_rows.sum() > max(MOST_IN_ROWS * len(pairs), 2) and not _alike_in_size(*dbh_m[pairs].T):
        return pairs[:0]
    wide = np.linalg.norm(second - first, axis=1) > CLOSEST_ROWS_M
    return pairs if _alike_in_size(*dbh_m[pairs[wide]].T) else pairs[~wide]


def _lie_alike(ends: Floats) -> Mask:
    """Which pairs (n, 2, 2) share their offset with more of the pairs around than chance allows."""
    middles, offsets = ends.mean(axis=1), (ends[:, 1] - ends[:, 0]) @ np.array([1, 1j])
    lookup, alike = cKDTree(middles), np.zeros(len(ends), bool)
    for start in range(0, len(ends), BLOCK_PAIRS):
        block = slice(start, start + BLOCK_PAIRS)
        around = lookup.query(middles[block], np.arange(2, min(NEIGHBOURS + 1, len(ends)) + 1))[1]
        own, others = offsets[block, None], offsets[around]
        # A turn adds to the offset, square to the way from one pair to the other.
        per_rad = 1j * (middles[around] - middles[block, None]) @ np.array([1, 1j])
        most = np.max([_count_alike(others, own + turn * per_rad) for turn in TURNS_RAD], axis=0)
        by_chance = np.mean([_count_alike(others, own * way) for way in OTHER_WAYS], axis=0)
        chance = gammainc(most, by_chance + LEAST_BY_CHANCE)  # of so many or more, by Poisson
        alike[block] = chance < MOST_CHANCE
    return alike


def _count_alike(offsets: Floats, expected: Floats) -> Ints:
    """In each row, of complex numbers. Either stem of a pair may be the first."""
    return (np.minimum(abs(offsets - expected), abs(offsets + expected)) < OFFSET_M).sum(axis=1)


def _alike_in_size(first_m: Floats, second_m: Floats) -> bool:
    """Whether the first diameters are much nearer their own among the second than the others."""
    known = np.isfinite(first_m + second_m)
    if known.sum() < LEAST_PAIRS:
        return False
    first_m, second_m = first_m[known], second_m[known]
    others = [np.roll(second_m, step) for step in range(1, min(len(second_m), 20))]
    return bool(np.median(abs(first_m - second_m)) < ALIKE_IN_SIZE * np.median(abs(first_m - np.array(others))))
