"""All that a machine's sensors left in one recording."""

from collections import Counter, deque
from collections.abc import Callable, Iterator, Sequence
from dataclasses import replace
from itertools import chain, groupby, islice
from typing import cast

from tree_perception.core.errors import InputError
from tree_perception.core.readings import Reading
from tree_perception.core.records import Scan
from tree_perception.io.bags import BagMessage, Topic, deserialize
from tree_perception.io.bags.bag import LIDAR_TYPES
from tree_perception.io.bags.messages import OUSTER_TYPES, TRANSFORM_TYPES
from tree_perception.sensors.lidar.stream import SweepStream
from tree_perception.sensors.recordings import Recording, scan_decoder
from tree_perception.sensors.rig.messages import FIX_TYPE, IMU_TYPE, ODOMETRY_TYPE, imu_samples, readings_of
from tree_perception.settings import Settings
from tree_perception.settings.sensors import AUTO, NONE

_EXTRA_TYPES = tuple(kind for kind in LIDAR_TYPES if kind not in OUSTER_TYPES)  # those need their own metadata
_HELD_SCANS = 3  # of each lidar, so that readings which were recorded a little late still come before their scan
_AHEAD_POINTS, _AHEAD_ENTRIES = 400_000, 500
_FEW = 3  # IMU messages, which are quicker one by one


class RigRecording:
    """Iterate over it for the scans of every lidar, each after the readings that belong to it."""

    def __init__(self, recording: Recording, settings: Settings) -> None:
        self._recording, sensors = recording, settings.sensors
        self.on_transforms: Callable[[BagMessage], None] | None = None  # given each message of /tf and /tf_static
        self._notes: list[str] = []
        self._bad: Counter[str] = Counter()
        self._first_fault: dict[str, str] = {}
        self._main_frame: str | None = None
        self._guessed_lidars = not sensors.extra_lidars
        lidars, any_frame = self._extra_lidars(settings), settings.input.model_copy(update={"frame": ""})
        self._lidars = {
            topic.name: (number, scan_decoder(topic, any_frame), SweepStream(any_frame, topic.name))
            for number, topic in enumerate(lidars, 1)
        }
        self.topics = [
            *lidars,
            *self._sensor("sensors.imu", sensors.imu, IMU_TYPE),
            *self._sensor("sensors.gnss", sensors.gnss, FIX_TYPE),
            *self._sensor("sensors.odometry", sensors.odometry, ODOMETRY_TYPE),
        ]

    def __iter__(self) -> Iterator[Scan | Reading]:
        names = ("tf_static", "tf") if self.on_transforms else ("tf_static",)
        mounts = [topic for topic in self._of_type(*TRANSFORM_TYPES) if topic.name.endswith(names)]
        if not (self.topics or mounts):
            yield from self._recording
            return
        held: deque[Scan] = deque()
        for entry in self._entries([*self.topics, *mounts]):
            if not isinstance(entry, Scan):
                yield entry
                continue
            held.append(entry)
            if len(held) > _HELD_SCANS * (1 + len(self._lidars)):
                yield held.popleft()
        yield from held

    def read_ahead(self) -> Iterator[Scan | Reading]:
        """The same entries. Decoding several scans in a row keeps the decoder in the processor's caches."""
        batch, points = list[Scan | Reading](), 0
        for entry in self:
            batch.append(entry)
            points += len(entry.points) if isinstance(entry, Scan) else 0
            if points >= _AHEAD_POINTS or len(batch) >= _AHEAD_ENTRIES:
                yield from batch
                batch, points = [], 0
        yield from batch

    @property
    def warnings(self) -> list[str]:
        """What was wrong with the part read so far, the main lidar's clouds included."""
        faults = self._first_fault
        bad = [f"Skipped {count:,} of the messages on {name}: {faults[name]}." for name, count in self._bad.items()]
        odd = [f"{name}: {text}" for name, (_, _, stream) in self._lidars.items() for text in stream.warnings]
        return [*self._recording.warnings, *self._notes, *bad, *odd]

    def _entries(self, topics: Sequence[Topic]) -> Iterator[Scan | Reading]:
        """In the order recorded. The IMU's messages between two others are decoded together."""
        for is_imu, run in groupby(self._recording.with_messages(topics), _is_imu):
            while batch := list(islice(run, _AHEAD_ENTRIES if is_imu else 1)):
                samples = imu_samples(cast(list[BagMessage], batch)) if is_imu and len(batch) > _FEW else None
                yield from samples or chain.from_iterable(map(self._decoded, batch))

    def _decoded(self, message: Scan | BagMessage) -> Sequence[Scan | Reading]:
        if isinstance(message, Scan):
            self._main_frame = message.frame_id
            return [message]
        try:
            if self.on_transforms and message.type in TRANSFORM_TYPES:
                self.on_transforms(message)
                if not message.topic.endswith("tf_static"):
                    return []
            return self._scans(message) if message.topic in self._lidars else readings_of(message)
        except InputError as error:
            self._bad[message.topic] += 1
            self._first_fault.setdefault(message.topic, str(error))
            return []

    def _scans(self, message: BagMessage) -> list[Scan]:
        number, decode, stream = self._lidars[message.topic]
        if self._guessed_lidars and self._main_frame is None:
            return []
        if self._guessed_lidars and deserialize(message).header.frame_id == self._main_frame:
            raise InputError(
                "they have the main lidar's frame, so they are taken for its own points again, or its second returns. "
                "If they are another lidar's, name the topic in sensors.extra_lidars"
            )
        return [replace(scan, lidar=number) for scan in stream.add(decode(message))]

    def _extra_lidars(self, settings: Settings) -> list[Topic]:
        main = self._recording.topic
        if names := settings.sensors.extra_lidars:
            named = (self._named("sensors.extra_lidars", name, *_EXTRA_TYPES) for name in names)
            return [topic for topic in dict.fromkeys(named) if topic.name != main]
        kinds = [topic.type for topic in self._recording.topics if topic.name == main and topic.type in _EXTRA_TYPES]
        return [] if settings.input.topic else [topic for topic in self._of_type(*kinds) if topic.name != main]

    def _sensor(self, key: str, name: str, kind: str) -> list[Topic]:
        if name in ("", NONE):
            return []
        if name != AUTO:
            return [self._named(key, name, kind)]
        found = self._of_type(kind)
        if len(found) > 1:  # one in the lidar's own namespace is fixed to it
            space = self._recording.topic.rpartition("/")[0] + "/"
            found.sort(key=lambda topic: (not topic.name.startswith(space), -(topic.count or 0), topic.name))
            others = ", ".join(topic.name for topic in found[1:])
            self._notes.append(f"Used {found[0].name}, and not {others}: {key} chooses another.")
        return found[:1]

    def _named(self, key: str, name: str, *kinds: str) -> Topic:
        fitting = self._of_type(*kinds)
        if found := [topic for topic in fitting if topic.name.lstrip("/") == name.lstrip("/")]:
            return found[0]
        has = f"it has {', '.join(topic.name for topic in fitting)}" if fitting else "it has none of that type"
        raise InputError(f"{self._recording.path}: {key} names {name}, but no {kinds[0]} was recorded there; {has}")

    def _of_type(self, *kinds: str) -> list[Topic]:
        return [topic for topic in self._recording.topics if topic.type in kinds and topic.count != 0]


def _is_imu(message: Scan | BagMessage) -> bool:
    return isinstance(message, BagMessage) and message.type == IMU_TYPE
