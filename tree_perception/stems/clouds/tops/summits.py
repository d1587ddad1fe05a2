"""Summits that may be trees, and how they share the foliage among them."""

import math
from dataclasses import dataclass, fields, replace

import numpy as np
from scipy.spatial import cKDTree

from tree_perception.core.arrays import Floats, Ints, Mask
from tree_perception.stems.clouds.tops.breadth import FOREST_BREADTH
from tree_perception.stems.clouds.tops.foliage import Foliage

NO_SUMMIT = -1
TIP_RADIUS_M = 1.0  # of a crown at its top, as rough foliage and few returns show it
RADIUS_DEPTH = 0.3  # of its height, below its top: where a crown has its radius
SKIRT_DEPTH = 0.6  # a cone may go on widening down to here
LEAST_CLEAR_SHARE = 0.1  # of the foliage of a lower tree, that lies outside such skirts
REACH_RADII, ABOVE_TOP_M = 1.2, 0.5  # how far past its radius, and its top, a crown may own foliage
# A slim crown is a cone with one tip. A broad one is a dome with tufts all over, and the highest may be at its rim.
TIP_WINDOW_M, DOME_BREADTH = 1.0, 0.22
CONE_WINDOW, DOME_WINDOW = 0.45, 2.0  # in crown radii
CONE_CAP, DOME_CAP = 0.05, 0.15  # of its height: the top of a crown, whose middle lies over the stem
CENTRINGS = 2


@dataclass(frozen=True)
class Summits:
    """The arrays run alike."""

    places: Floats  # (m, 2)
    z: Floats
    heights_m: Floats
    breadths: Floats  # crown radius over height
    in_canopy: Mask  # a summit of all the foliage, not only of what other crowns leave

    def __len__(self) -> int:
        return len(self.z)

    def __getitem__(self, chosen: Mask | Ints) -> "Summits":
        return Summits(*(getattr(self, field.name)[chosen] for field in fields(self)))

    def __add__(self, other: "Summits") -> "Summits":
        return Summits(*(np.concatenate([getattr(self, f.name), getattr(other, f.name)]) for f in fields(self)))

    @property
    def windows_m(self) -> Floats:
        """A lower summit this near is part of the same crown."""
        radii_m = self.breadths * self.heights_m
        return self._by_shape(TIP_WINDOW_M, 0.0) + self._by_shape(CONE_WINDOW, DOME_WINDOW) * radii_m

    @property
    def radii_m(self) -> Floats:
        """Of each crown, where its breadth was measured."""
        return np.maximum(TIP_RADIUS_M + self.breadths * self.heights_m, self.windows_m)

    def distinct(self, foliage: Foliage) -> "Summits":
        """Without those in the window of a higher one, unless open ground parts them. The canopy's come first."""
        in_window = cKDTree(self.places).query_ball_point(self.places, self.windows_m)
        taken, kept = np.zeros(len(self), bool), []
        for k in np.lexsort((-self.z, ~self.in_canopy)).tolist():
            if taken[k]:
                continue
            kept.append(k)
            if others := [other for other in in_window[k] if other != k and not taken[other]]:
                taken[others] = foliage.joins(self.places[k], self.places[others])
        return self[np.array(kept, np.int64)]

    def owners(self, foliage: Foliage) -> Ints:
        """The summit of each return: of those that are as high, the nearest for the size of its crown."""
        radii_m = self.radii_m
        pairs = foliage.near(self.places, REACH_RADII * radii_m)
        below = foliage.points[pairs.point, 2] <= self.z[pairs.place] + ABOVE_TOP_M
        place, point = pairs.place[below], pairs.point[below]
        apart = pairs.apart_m[below] / radii_m[place]
        least, owners = np.full(len(foliage.points), np.inf), np.full(len(foliage.points), NO_SUMMIT)
        np.minimum.at(least, point, apart)
        nearest = apart == least[point]
        owners[point[nearest]] = place[nearest]
        return owners

    def upper_returns(self, foliage: Foliage, owners: Ints, depths: Floats | float) -> Ints:
        """The returns that lie within a share `depths` of their owner's height from its top."""
        lowest_z = np.append(self.z - depths * self.heights_m, np.inf)
        return np.flatnonzero(foliage.points[:, 2] > lowest_z[owners])

    def centred(self, foliage: Foliage) -> "Summits":
        """Each over the middle of the top of its own crown, which is nearer its stem than any one tuft."""
        summits = self
        for _ in range(CENTRINGS):
            owners = summits.owners(foliage)
            cap = summits.upper_returns(foliage, owners, summits._by_shape(CONE_CAP, DOME_CAP))
            offsets = foliage.points[cap, :2] - summits.places[owners[cap]]
            sums = np.column_stack([np.bincount(owners[cap], column, len(summits)) for column in offsets.T])
            counts = np.maximum(np.bincount(owners[cap], minlength=len(summits)), 1)
            summits = replace(summits, places=summits.places + sums / counts[:, None]).distinct(foliage)
        return summits

    def explained(self, foliage: Foliage, widest_at: float = RADIUS_DEPTH) -> Mask:
        """Which returns lie in or under a crown: a paraboloid that widens down to `widest_at` of its height."""
        radii_m = self.radii_m
        pairs = foliage.near(self.places, math.sqrt(widest_at / RADIUS_DEPTH) * radii_m)
        depths_m = self.z[pairs.place] - foliage.points[pairs.point, 2]
        widening = np.sqrt(np.clip(depths_m / self.heights_m[pairs.place], 0, widest_at) / RADIUS_DEPTH)
        inside = pairs.apart_m < TIP_RADIUS_M + (radii_m[pairs.place] - TIP_RADIUS_M) * widening
        explained = np.zeros(len(foliage.points), bool)
        explained[pairs.point[inside & (depths_m > -ABOVE_TOP_M)]] = True
        return explained

    def clear_of_skirts(self, foliage: Foliage) -> "Summits":
        """Without the lower summits that are only the skirt of a taller crown, and the rest with tops of their own."""
        owners = self.owners(foliage)
        upper = self.upper_returns(foliage, owners, SKIRT_DEPTH)
        clear = upper[~self[self.in_canopy].explained(foliage, SKIRT_DEPTH)[upper]]
        own, own_clear = (np.bincount(owners[returns], minlength=len(self)) for returns in (upper, clear))
        drops_m = np.where(self.in_canopy, 0, np.inf)
        np.minimum.at(drops_m, owners[clear], np.maximum(self.z[owners[clear]] - foliage.points[clear, 2], 0))
        lowered = replace(self, z=self.z - drops_m, heights_m=self.heights_m - drops_m)
        return lowered[self.in_canopy | (own_clear > LEAST_CLEAR_SHARE * own)]

    def _by_shape(self, of_cone: float, of_dome: float) -> Floats:
        return np.interp(self.breadths, (FOREST_BREADTH, DOME_BREADTH), (of_cone, of_dome))
