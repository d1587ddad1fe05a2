"""Our links in TF: map -> odom -> the root of the robot's tree (REP 105). No frame is given a second parent."""

from collections import deque
from collections.abc import Callable

from tree_perception.core.arrays import Floats
from tree_perception.core.errors import InputError
from tree_perception.core.geometry.poses import inverse
from tree_perception.settings.node import NodeSettings
from tree_perception.topics import messages
from tree_perception.topics.health import ERROR, WARN
from tree_perception.topics.outlet import Outlet, Publisher
from tree_perception.topics.transforms import DEPTH, Transforms
from tree_perception.topics.types import TFMessage, TransformStamped

Fault = Callable[[str, int, str], None]  # its kind, level and sentence
STATIC_WAIT_S = 1.0  # from the first pose, for a publisher of /tf_static that has sent nothing yet
FILTER_LAG_NS = 10**9  # how far another node's odom -> base may be behind the scans


class TfPublisher:
    """Sends whichever of the two links no other node does."""

    def __init__(self, outlet: Outlet, settings: NodeSettings, transforms: Transforms, fault: Fault) -> None:
        self._outlet, self._settings, self._transforms, self._fault = outlet, settings, transforms, fault
        self._moving = outlet.advertise("/tf", TFMessage, DEPTH)
        self._static: Publisher | None = None
        self._mounted = ""  # the frame that we have fixed to the base
        self._waits_until: float | None = None
        self._recent: deque[tuple[int, Floats]] = deque()  # stamps and `map_from_base`
        self._frame = settings.map_frame  # that those are in
        self._unmatched_since_ns: int | None = None

    def publish(
        self, stamp_ns: int, base: str, odom_from_base: Floats, frame: str, map_from_odom: Floats | None
    ) -> None:
        """The links for one scan. `map_from_odom` is to the `frame` of the current piece, if that is known."""
        if not self._tree_is_known():
            return
        if frame != self._frame:
            self._frame, self._recent = frame, deque()
        settings, lineage = self._settings, self._transforms.lineage(base)
        odom, links = settings.odom_frame, []
        if odom in lineage or not settings.publish_odom_tf:
            if map_from_odom is not None:
                map_from_odom = self._map_from_their_odom(stamp_ns, base, map_from_odom @ odom_from_base)
            # As AMCL does: the other link is newer than any scan, so a lookup at its stamp would wait for ours.
            stamp_ns += round(settings.transform_tolerance_s * 1e9)
        elif settings.map_frame in lineage:
            self._conflict(settings.map_frame, lineage[lineage.index(settings.map_frame) - 1])
            return
        else:
            links = self._odom_to_root(stamp_ns, lineage, odom_from_base)
        if parents := self._transforms.lineage(odom)[1:]:
            self._conflict(parents[0], odom)
        elif map_from_odom is not None:
            links.insert(0, messages.link(stamp_ns, frame, odom, map_from_odom))
        if links:
            self._transforms.note_own(links)
            self._moving.publish(TFMessage(transforms=links))

    def publish_mount(self, stamp_ns: int, sensor: str, base_from_sensor: Floats) -> None:
        """Fix the sensor's own tree, as its driver may publish one, to the base frame; unless TF joins the two."""
        base, transforms = self._settings.base_frame, self._transforms
        top = transforms.lineage(sensor)[-1]
        if top in (self._mounted, transforms.lineage(base)[-1]) or not self._tree_is_known():
            return
        if top != sensor:
            base_from_sensor = base_from_sensor @ transforms.near(sensor, top, stamp_ns)
        links = [messages.link(stamp_ns, base, top, base_from_sensor)]
        self._static = self._static or self._outlet.advertise("/tf_static", TFMessage, latched=True)
        self._mounted = top
        transforms.note_own(links)
        self._static.publish(TFMessage(transforms=links))

    def _tree_is_known(self) -> bool:
        """In tf2, one moving link replaces a static one for good. So those must be heard before we send any."""
        now = self._outlet.monotonic_s()
        if self._waits_until is None:
            self._waits_until = now + STATIC_WAIT_S
        if now < self._waits_until and self._transforms.has_all_static():
            self._waits_until = now
        return now >= self._waits_until

    def _odom_to_root(self, stamp_ns: int, lineage: list[str], odom_from_base: Floats) -> list[TransformStamped]:
        odom, base, root = self._settings.odom_frame, lineage[0], lineage[-1]
        if others := self._transforms.children(odom):
            sentence = f"Another node publishes {odom} -> {others[0]}, and TF does not join {base} to that"
            self._fault("tf tree", WARN, f"{sentence}: publish the mount, or set node.base_frame and node.mount")
        try:
            odom_from_root = odom_from_base
            if root != base:
                odom_from_root = odom_from_base @ inverse(self._transforms.near(root, base, stamp_ns))
        except InputError as error:
            self._fault("tf", ERROR, str(error))
            return []
        return [messages.link(stamp_ns, odom, root, odom_from_root)]

    def _map_from_their_odom(self, stamp_ns: int, base: str, map_from_base: Floats) -> Floats | None:
        """From the newest scan that their link has reached. Nothing waits for it: it may be made from our odometry."""
        odom, recent = self._settings.odom_frame, self._recent
        while recent and not 0 <= stamp_ns - recent[0][0] <= FILTER_LAG_NS:
            recent.popleft()
        recent.append((stamp_ns, map_from_base))
        for then_ns, map_from_base in reversed(recent):
            if (odom_from_base := self._transforms.at(odom, base, then_ns)) is not None:
                self._unmatched_since_ns = None
                return map_from_base @ inverse(odom_from_base)
        if self._unmatched_since_ns is None:
            self._unmatched_since_ns = stamp_ns
        elif abs(stamp_ns - self._unmatched_since_ns) > FILTER_LAG_NS:
            self._fault("tf", ERROR, self._transforms.why_unknown(odom, base, stamp_ns))
        return None

    def _conflict(self, parent: str, child: str) -> None:
        sentence = f"Another node publishes {parent} -> {child}, so the trees may not be where TF puts them"
        self._fault("tf conflict", WARN, f"{sentence}: stop it, or set node.publish_tf to false")
