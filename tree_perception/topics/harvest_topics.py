"""What the operator is told for every scan: the things that move, and the guidance of a thinning."""

import math
from collections.abc import Callable, Mapping, Sequence
from dataclasses import asdict
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.harvest.crane_space import CraneSpace
from tree_perception.harvest.moving.watch import MovingThing
from tree_perception.harvest.thinning.records import Guidance, Target
from tree_perception.onboard.updates import Situation
from tree_perception.settings import Settings
from tree_perception.topics import markers, messages
from tree_perception.topics.health import OK, PERIOD_S, WARN, DiagnosticsTopic, Report
from tree_perception.topics.outlet import Outlet
from tree_perception.topics.types import (
    DiagnosticStatus,
    Float32,
    Header,
    MarkerArray,
    PointCloud2,
    PoseStamped,
)

DEPTH = 5
_TOPICS = {
    "moving_things": PointCloud2,
    "moving_markers": MarkerArray,
    "next_tree": PoseStamped,
    "targets": PointCloud2,
    "target_markers": MarkerArray,
    "density_left": Float32,
    "strip_road_distance": Float32,
    "strip_road_clear": Float32,
    "thinning": DiagnosticStatus,
}


class HarvestTopics:
    """A message is built only while someone listens. Only the site is kept for late clients."""

    def __init__(self, outlet: Outlet, settings: Settings) -> None:
        self._outlet, self._frames, self._watching = outlet, settings.node, settings.moving.detect
        self._publishers = {name: outlet.advertise(f"~/{name}", kind, DEPTH) for name, kind in _TOPICS.items()}
        self._diagnostics = DiagnosticsTopic(outlet, "moving things", part="/moving_things")
        self._alarmed, self._reported_s = False, -math.inf
        self._publishers["crane_space"] = outlet.advertise("~/crane_space", PointCloud2, 1)
        self._publishers["site_markers"] = outlet.advertise("~/site_markers", MarkerArray, latched=True)
        self._space: CraneSpace | None = None  # as last published
        self._site_lines: Mapping[str, list[Floats]] | None = None

    def publish(self, situation: Situation) -> None:
        """For the scan just tracked. Without a pose nothing is published: silence does not mean all clear."""
        update, things = situation.pose, situation.moving_things
        if things is None:
            return
        stamp = messages.header(update.stamp_ns, self._frames.odom_frame)  # so that a loop closure moves nothing
        if self._watching:
            self._publish("moving_things", lambda: _things_cloud(stamp, things))
            self._publish("moving_markers", lambda: markers.moving_markers(stamp, things))
            self._report_moving(things)
        if situation.guidance:
            frame = messages.piece_frame(self._frames.map_frame, update.piece, update.in_map)
            self._publish_guidance(messages.header(update.stamp_ns, frame), situation.guidance)

    def _report_moving(self, things: list[MovingThing]) -> None:
        """At once when something begins or ceases to move, and every second in between."""
        now = self._outlet.monotonic_s()
        if bool(things) == self._alarmed and not (things and now - self._reported_s >= PERIOD_S):
            return
        self._alarmed, self._reported_s = bool(things), now
        self._diagnostics.publish(_moving_report(things))

    def _publish_guidance(self, stamp: Header, guidance: Guidance) -> None:
        grip, standing, road_m = guidance.map_from_grip, guidance.standing, guidance.last_road_m
        if grip is not None:
            self._publish("next_tree", lambda: PoseStamped(header=stamp, pose=messages.pose(grip)))
        clear_m = math.nan if guidance.road_clear_m is None else guidance.road_clear_m
        self._publish("strip_road_clear", lambda: Float32(data=clear_m))
        self._publish("targets", lambda: _targets_cloud(stamp, guidance.targets))
        self._publish("target_markers", lambda: markers.target_markers(stamp, guidance.targets))
        if (space := guidance.crane_space) and space is not self._space:
            self._space = space
            self._publish("crane_space", lambda: _space_cloud(stamp, space))
        if guidance.site_lines is not self._site_lines:
            self._site_lines = guidance.site_lines
            self._publishers["site_markers"].publish(markers.site_markers(stamp, guidance.site_lines or {}))
        self._publish("density_left", lambda: Float32(data=standing.stems_per_ha if standing else math.nan))
        self._publish("strip_road_distance", lambda: Float32(data=math.nan if road_m is None else road_m))
        self._publish("thinning", lambda: _thinning_status(guidance))

    def _publish(self, name: str, build: Callable[[], Any]) -> None:
        if (publisher := self._publishers[name]).wanted:
            publisher.publish(build())


def _moving_report(things: list[MovingThing]) -> Report:
    if not things:
        return OK, "Nothing is seen to move", {"count": 0, "nearest_m": None}
    nearest, more = things[0], len(things) - 1
    sentence = f"Something moves {nearest.distance_m:.1f} m away at {math.hypot(*nearest.velocity):.1f} m/s"
    if more:
        sentence += f", and {more} more"
    return WARN, sentence, {"count": len(things), "nearest_m": nearest.distance_m}


def _things_cloud(stamp: Header, things: list[MovingThing]) -> PointCloud2:
    centres, sizes, velocities = np.reshape([(t.centre, t.size, t.velocity) for t in things], (-1, 3, 3)).swapaxes(0, 1)
    return messages.cloud(
        stamp,
        centres,
        id=np.array([thing.id for thing in things], int),
        **dict(zip(("size_x_m", "size_y_m", "size_z_m"), sizes.T, strict=True)),
        velocity_x_m_s=velocities[:, 0],
        velocity_y_m_s=velocities[:, 1],
        range_m=np.array([thing.distance_m for thing in things], float),
    )


def _targets_cloud(stamp: Header, targets: Sequence[Target]) -> PointCloud2:
    grips = np.reshape([target.map_from_grip for target in targets], (-1, 4, 4))
    figures = ("dbh_m", "sigma_m", "approach_azimuth_deg", "approach_lift_m", "fall_azimuth_deg")
    return messages.cloud(
        stamp,
        grips[:, :3, 3],
        id=np.array([target.id for target in targets], int),
        **dict(zip(("axis_x", "axis_y", "axis_z"), grips[:, :3, 2].T, strict=True)),
        **{name: np.array([getattr(target, name) for target in targets], float) for name in figures},
    )


def _space_cloud(stamp: Header, space: CraneSpace) -> PointCloud2:
    voxels = space.voxels()
    return messages.cloud(stamp, voxels.centres, kind=voxels.kinds, tree_id=voxels.tree_ids)


def _thinning_status(guidance: Guidance) -> DiagnosticStatus:
    next_tree, none = guidance.next_tree, f"No next tree: {guidance.why_no_tree}"
    figures: dict[str, object] = {"next_tree": next_tree, "strip_road_distance_m": guidance.last_road_m}
    figures["tree_on_road"] = guidance.tree_on_road
    for when, density in (("standing", guidance.standing), ("planned", guidance.planned)):
        values = asdict(density) if density else {"stems_per_ha": None, "basal_area_m2_per_ha": None}
        figures |= {f"{when}.{name}": value for name, value in values.items()}
    sentence = guidance.warning or (none if next_tree is None else f"Next: tree {next_tree}")
    return messages.status("thinning", WARN if guidance.warning else OK, sentence, figures)
