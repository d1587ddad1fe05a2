"""The map's topics. They are published one at a time between keyframes, and only when they are out of date."""

import time
from collections.abc import Callable
from dataclasses import asdict, dataclass, replace
from typing import Any

import numpy as np

from tree_perception.core.arrays import Floats
from tree_perception.core.records import UNKNOWN, Grids, Tree
from tree_perception.onboard.back_end import BackEnd
from tree_perception.onboard.updates import PoseUpdate
from tree_perception.settings import Settings
from tree_perception.topics import markers, messages
from tree_perception.topics.outlet import Outlet, Publisher
from tree_perception.topics.types import (
    DiagnosticStatus,
    Header,
    Marker,
    MarkerArray,
    OccupancyGrid,
    Path,
    PointCloud2,
    UInt32,
)

MOST_TIME_SHARE = 0.03  # for any one topic: as the map grows, it is published less often
OVERDUE_S = 5.0  # then a topic is published even though a keyframe is waiting
NO_GRIDS = Grids((0, 0), 1, np.zeros((0, 0), np.int8), np.zeros((0, 0), np.float32), np.zeros((0, 0), np.float32))


@dataclass
class _Topic:
    publisher: Publisher
    build: Callable[[Header], Any]  # None: nothing to publish
    always: bool  # else only while someone listens
    stale: bool = True
    due_s: float = 0.0


class MapTopics:
    """For the back end's thread, but for `note`. Each message is complete, and is kept for late clients."""

    def __init__(self, outlet: Outlet, settings: Settings, back: BackEnd) -> None:
        self._outlet, self._settings, self._back = outlet, settings, back
        self._stamp_ns = 0
        self._position: Floats = np.zeros(3)
        self._trees: list[Tree] = []
        self._grids = NO_GRIDS
        self._costs: Grids | None = None  # as last published
        self._road: tuple[str, Floats] | None = None  # as last published, with its frame
        self._piece: tuple[int | None, bool] = (
            None,
            True,
        )  # that the topics are of, and whether its frame is the map's
        # `~/trees` and `~/map` fetch what the topics after them show too.
        self._topics = {
            name: _Topic(outlet.advertise(f"~/{name}", kind, latched=True), build, always)
            for name, kind, build, always in (
                ("piece", UInt32, lambda _: UInt32(data=self._piece[0] or 0), True),
                ("trees", PointCloud2, self._tree_cloud, True),
                ("map", OccupancyGrid, self._occupancy, True),
                ("tree_markers", MarkerArray, self._markers, True),
                ("stand", DiagnosticStatus, self._stand, False),
                ("terrain", PointCloud2, lambda stamp: messages.terrain_cloud(stamp, self._grids), False),
                ("drive_cost", OccupancyGrid, self._drive_cost, False),
                ("ground", Marker, self._ground, False),
                ("path", Path, lambda stamp: messages.path(stamp, back.path()), False),
                ("strip_road", Path, self._strip_road, False),
                ("unseen_trees", PointCloud2, self._unseen_trees, False),
                ("unseen_terrain", PointCloud2, self._unseen_terrain, False),
                ("saved_trees", PointCloud2, self._saved_trees, False),
                ("saved_map", OccupancyGrid, self._saved_grid, False),
            )
        }
        self.note_change()

    def note(self, update: PoseUpdate) -> None:
        """Take note of a scan."""
        if update.odom_from_sensor is not None and update.piece:
            self._stamp_ns, self._position = update.stamp_ns, (update.map_from_odom @ update.odom_from_sensor)[:3, 3]

    def note_change(self) -> None:
        """The map has changed, or is another one."""
        self._outdate("trees", "map", "ground", "path", "strip_road")
        if (piece := self._shown_piece()) != self._piece:
            self._piece = piece
            self._outdate("piece", "saved_trees", "saved_map")
            self.hurry()
            if piece[0]:
                self._outlet.log("info", f"The map's topics are of piece {piece[0]}, in the frame {self._frame}")

    def hurry(self) -> None:
        """Let no topic wait for its period to end."""
        for topic in self._topics.values():
            topic.due_s = 0.0

    def publish_next(self, busy: bool) -> bool:
        """Publish the topic that has waited longest, if any is due. False if none is."""
        now = self._outlet.monotonic_s()
        due = [t for t in self._topics.values() if t.stale and t.due_s + OVERDUE_S * busy <= now]
        if wanted := [topic for topic in due if topic.always or topic.publisher.wanted]:
            topic, period_s = min(wanted, key=lambda topic: topic.due_s), self._settings.node.publish_period_s
            topic.stale, topic.due_s, started_s = False, now + period_s, time.thread_time()
            if (message := topic.build(messages.header(self._stamp_ns, self._frame))) is not None:
                topic.publisher.publish(message)
            topic.due_s = now + max(period_s, (time.thread_time() - started_s) / MOST_TIME_SHARE)
        return bool(wanted)

    @property
    def _frame(self) -> str:
        return messages.piece_frame(self._settings.node.map_frame, *self._piece)

    def _shown_piece(self) -> tuple[int | None, bool]:
        pieces = self._back.pieces
        return (pieces.current.number, pieces.in_map) if pieces.current else (pieces.frame, True)

    def _strip_road(self, stamp: Header) -> Path | None:
        """It is empty while the road is not known."""
        guidance = self._back.guidance
        if guidance is None and not self._settings.thinning.wanted:  # the operator may have set a target since
            return None
        road = np.zeros((0, 3)) if guidance is None or guidance.road_ahead is None else guidance.road_ahead
        if self._road and self._road[0] == stamp.frame_id and np.array_equal(self._road[1], road.round(2)):
            return None
        self._road = stamp.frame_id, road.round(2)
        return messages.road(stamp, road)

    def _unseen_trees(self, stamp: Header) -> PointCloud2:
        return messages.tree_cloud(stamp, self._back.prior.unseen_trees(self._back.pieces.current, self._grids))

    def _unseen_terrain(self, stamp: Header) -> PointCloud2:
        unseen = self._back.prior.unseen_terrain(self._back.pieces.current, self._grids)
        return messages.terrain_cloud(stamp, unseen or NO_GRIDS)

    def _saved_trees(self, stamp: Header) -> PointCloud2:
        stamp.frame_id, sought = self._settings.node.map_frame, self._back.sought
        return messages.tree_cloud(stamp, sought.rows if sought else [])

    def _saved_grid(self, stamp: Header) -> OccupancyGrid | None:
        stamp.frame_id, grids = self._settings.node.map_frame, self._back.sought and self._back.sought.grids()
        return messages.occupancy_grid(stamp, grids) if grids else None

    def _outdate(self, *names: str) -> None:
        for name in names:
            self._topics[name].stale = True

    def _tree_cloud(self, stamp: Header) -> PointCloud2:
        self._trees = self._back.trees()
        self._outdate("tree_markers", "stand")
        return messages.tree_cloud(stamp, self._trees)

    def _occupancy(self, stamp: Header) -> OccupancyGrid | None:
        before, self._grids = self._grids, self._back.grids() or NO_GRIDS
        self._outdate("terrain", "stand", "unseen_trees", "unseen_terrain", "drive_cost")
        if self._grids.occupancy.size:
            return messages.occupancy_grid(stamp, self._grids)
        if before.occupancy.size:  # Nav2 and RViz refuse a grid without cells: the old one turns unknown instead
            unknown = replace(before, occupancy=np.full_like(before.occupancy, UNKNOWN))
            return messages.occupancy_grid(stamp, unknown)
        return None

    def _drive_cost(self, stamp: Header) -> OccupancyGrid | None:
        if self._grids.occupancy.size:
            self._costs = self._back.drive_cost(self._grids)
        elif self._costs:  # as for `~/map`
            self._costs = replace(self._costs, occupancy=np.full_like(self._costs.occupancy, UNKNOWN))
        return messages.occupancy_grid(stamp, self._costs) if self._costs else None

    def _markers(self, stamp: Header) -> MarkerArray:
        return markers.tree_markers(stamp, self._trees, self._position)

    def _ground(self, stamp: Header) -> Marker:
        return markers.ground_marker(stamp, self._back.ground_mesh(), self._position)

    def _stand(self, stamp: Header) -> DiagnosticStatus:
        stand = self._back.stand_figures()
        tallies = {"before": stand.before, "after": stand.after, "felled": stand.felled}
        figures = {f"{when}.{key}": value for when, tally in tallies.items() for key, value in asdict(tally).items()}
        sentence = f"{stand.after.stems} standing in the area seen, {stand.felled.stems} felled"
        return messages.status("stand", DiagnosticStatus.OK, sentence, {"area_m2": stand.area_m2, **figures})
