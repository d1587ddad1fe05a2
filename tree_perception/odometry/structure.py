"""Registration on whatever stands on the ground, for where stems are few: small_gicp against the last keyframes."""

from collections import deque
from dataclasses import replace
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.geometry.poses import transform
from tree_perception.core.motion import Motion
from tree_perception.ground.planes import GroundPlanes
from tree_perception.odometry.walls import Walls
from tree_perception.sensors.lidar.sweep import Returns, Sweep, place

_THINNING_M, _VOXEL_M = 0.3, 0.6  # a larger voxel would hold a whole log
_ABOVE_M = 0.4  # lower returns are ground
_GROUND_M = 1.0  # between the ground's points, so that its rings do not show and hold the sensor in place
_KEYFRAMES = 8  # that wait, unprepared, in case they are needed
_LEAST_POINTS, _LEAST_SHARE = 100, 0.5
_DISTRUST = 2.0  # GICP takes neighbouring points for independent, which they are not
_FLOOR = np.diag(np.repeat([0.015, 0.001], 3) ** 2)


class Structure:
    """Keyframes cost nothing until a scan is aligned to them, but for the `walls` that are learnt from them."""

    def __init__(self) -> None:
        self._waiting: deque[tuple[Sweep, Floats]] = deque(maxlen=_KEYFRAMES)
        self._voxels: Any = None
        self.walls = Walls()

    def remember(self, sweep: Sweep, heights: Floats) -> None:
        """Keep a keyframe, with the heights of its returns above the ground."""
        if len(self._waiting) == _KEYFRAMES:
            self._voxels = None
        self._waiting.append((sweep, heights))
        self.walls.learn(sweep, heights)

    def align(self, returns: Returns, guess: Motion, ground: GroundPlanes) -> Motion | None:
        """`guess` with the pose that GICP finds and that pose's covariance; None if too little overlaps."""
        import small_gicp

        if self._voxels is None:
            self._voxels = small_gicp.GaussianVoxelMap(_VOXEL_M)
            self._voxels.set_lru(horizon=50, clear_cycle=10)
        while self._waiting:
            sweep, heights = self._waiting.popleft()
            if (cloud := _prepared(sweep, heights)) is not None:
                self._voxels.insert(cloud, transform(np.eye(3), sweep.position))
        sweep = place(returns, guess)
        cloud = _prepared(sweep, ground.heights(sweep))
        if cloud is None or not self._voxels.size():
            return None
        start = transform(np.eye(3), guess.position)
        found = small_gicp.align(self._voxels, cloud, start, max_correspondence_distance=1.5, num_threads=1)
        if found.num_inliers < _LEAST_SHARE * cloud.size():
            return None
        order = [3, 4, 5, 0, 1, 2]  # small_gicp puts the turn first
        covariance = guess.covariance.copy()
        covariance[:6], covariance[:, :6] = 0, 0
        covariance[:6, :6] = _DISTRUST * np.linalg.inv(found.H[np.ix_(order, order)] + np.eye(6)) + _FLOOR
        pose = found.T_target_source
        return replace(
            guess, rotation=pose[:3, :3] @ guess.rotation, position=pose[:3, 3].copy(), covariance=covariance
        )


def _prepared(sweep: Sweep, heights: Floats) -> Any:
    import small_gicp

    low, points = heights < _ABOVE_M, sweep.points[:, :3].astype(np.float64)
    if np.count_nonzero(~low) < _LEAST_POINTS:
        return None
    ground = points[low][::7]
    ground = ground[np.unique(np.floor(ground[:, :2] / _GROUND_M) @ [1, 1000], return_index=True)[1]]
    cloud = small_gicp.voxelgrid_sampling(np.vstack([points[~low], ground]), _THINNING_M)
    if cloud.size() < _LEAST_POINTS:
        return None
    small_gicp.estimate_covariances(cloud, num_neighbors=10)
    return cloud
