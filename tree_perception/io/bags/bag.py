"""A bag as a whole: its files, its topics and the one to read."""

from collections.abc import Iterator, Sequence
from contextlib import contextmanager, suppress
from dataclasses import replace
from functools import partial
from itertools import islice
from pathlib import Path
from tempfile import TemporaryDirectory

import numpy as np
import yaml
import zstandard

from tree_perception.core.errors import InputError
from tree_perception.io.bags.files import storage_of
from tree_perception.io.bags.messages import CLOUD_TYPE, LIVOX_TYPES, OUSTER_TYPES, deserialize
from tree_perception.io.bags.records import BagMessage, Topic, short_type
from tree_perception.io.bags.salvage.inflate import inflate
from tree_perception.io.paths import files_in, leading_bytes
from tree_perception.io.pointcloud2 import message_columns

PACKET_TYPE = "velodyne_msgs/VelodyneScan"
LIDAR_TYPES = (CLOUD_TYPE, *LIVOX_TYPES, PACKET_TYPE, *OUSTER_TYPES)  # in order of preference
OTHER_PACKETS = ("imu_packets", "zone_packets")  # of an Ouster, with the type of its lidar packets
MAIN_TOPICS = ("velodyne_points", "velodyne_packets")
SUFFIXES = (".mcap", ".db3", ".bag", ".bag.active", ".mcap.zstd", ".db3.zstd")
ZSTD_MAGIC = b"\x28\xb5\x2f\xfd"
METADATA = "metadata.yaml"
FIRST_MESSAGES, ALIKE_SHARE = 3, 0.5


def is_bag(path: Path) -> bool:
    """Whether `path` is a bag's folder or one of its files, by name or by content."""
    if path.is_dir():
        return bool(files_in(path, SUFFIXES)) or (path / METADATA).exists()
    return path.name.lower().endswith((*SUFFIXES, METADATA)) or storage_of(path) is not None


class Bag:
    """A ROS 2 or ROS 1 bag: a folder of files in the order of their names, or one file."""

    def __init__(self, path: Path) -> None:
        self.path = path.parent if path.name == METADATA else path
        self.warnings: list[str] = []
        self._files = _bag_files(self.path) if self.path.is_dir() else [self.path]
        if not self._files:
            raise InputError(f"{self.path}: the bag has no .mcap, .db3 or .bag file")
        self.topics = _merged(self._listed_topics() or [topic for file in self._files for topic in _topics(file)])
        if not self.topics:
            raise InputError(f"{self.path}: no topic can be read: it is empty, damaged from the start, or not a bag")

    def choose_topic(self, name: str = "", types: Sequence[str] = LIDAR_TYPES, main: bool = False) -> Topic:
        """The topic called `name`, or else the only one of the first of `types` that the bag has messages of.

        With `main`, several are no error: the customary one is chosen, or else the largest.
        """
        usable = [topic for topic in self.topics if topic.type in types and topic.count != 0]
        usable = [topic for topic in usable if not topic.name.endswith(OTHER_PACKETS)]
        if name:
            fitting = [topic for topic in usable if topic.name.lstrip("/") == name.lstrip("/")]
        else:
            fitting = next((found for kind in types if (found := [t for t in usable if t.type == kind])), [])
        if len(fitting) > 1 and main:
            fitting = [t for t in fitting if t.name.lstrip("/") in MAIN_TOPICS] or [self._fullest(fitting)]
        elif len(fitting) > 1:
            names = ", ".join(topic.name for topic in fitting)
            raise InputError(f"{self.path}: the bag has several cloud topics ({names}): choose one with --topic")
        if not fitting:
            listed = ", ".join(f"{t.name} ({t.type}{', empty' * (t.count == 0)})" for t in usable or self.topics)
            raise InputError(f"{self.path}: the bag has no cloud topic{f' {name}' * bool(name)}; it has {listed}")
        return fitting[0]

    def messages(self, *topics: Topic) -> Iterator[BagMessage]:
        """The messages of all these topics, in the order recorded. Damage is noted in `warnings`."""
        names = {topic.name for topic in topics}
        for file in self._files:
            note_damage = partial(self._warn, f"{file.name} is cut off or damaged: read as far as it could be.")
            with _unpacked(file) as plain:
                if (storage := storage_of(plain)) is None:
                    note_damage()
                    continue
                for message in storage.messages(plain, names, note_damage):
                    packed = message.encoding == "cdr" and message.data[:4] == ZSTD_MAGIC
                    yield replace(message, data=inflate(message.data, "zstd")) if packed else message

    def _fullest(self, topics: list[Topic]) -> Topic:
        """The topic with the most returns. Of two that are much alike, `points2` has the second returns of `points`."""
        sizes = {topic.name: self._size_of(topic) for topic in topics}
        most = max(topics, key=lambda topic: sizes[topic.name])
        alike = (topic for topic in topics if sizes[topic.name] >= ALIKE_SHARE * sizes[most.name])
        return next((topic for topic in alike if f"{topic.name}2" == most.name), most)

    def _size_of(self, topic: Topic) -> int:
        """About how many returns a topic holds, or else bytes, going by its first messages."""
        return max(map(_returns_in, islice(self.messages(topic), FIRST_MESSAGES)), default=0) * (topic.count or 1)

    def _warn(self, text: str) -> None:
        if text not in self.warnings:
            self.warnings.append(text)

    def _listed_topics(self) -> list[Topic]:
        """What the metadata says, if it is there and agrees with the files. It spares unpacking them twice."""
        with suppress(OSError, yaml.YAMLError, KeyError, TypeError, ValueError):
            about = yaml.safe_load((self.path / METADATA).read_bytes())["rosbag2_bagfile_information"]
            listed = {Path(name).name.removesuffix(".zstd") for name in about["relative_file_paths"]}
            present = {file.name.removesuffix(".zstd") for file in self._files}
            if missing := sorted(listed - present):
                self._warn(f"The bag lacks {', '.join(missing)}, which its metadata lists.")
            entries = [(t["topic_metadata"], int(t["message_count"])) for t in about["topics_with_message_count"]]
            if listed == present and any(count for _, count in entries):
                return [Topic(str(t["name"]), short_type(str(t["type"])), count) for t, count in entries]
        return []


def _returns_in(message: BagMessage) -> int:
    """An organised cloud has a point for every ray, which is NaN or zero where nothing came back."""
    if message.type != CLOUD_TYPE:
        return len(message.data)
    with suppress(InputError):
        x = message_columns(deserialize(message))["x"]
        return int(np.count_nonzero(np.isfinite(x) & (x != 0)))
    return 0


def _bag_files(folder: Path) -> list[Path]:
    """Where a file is there both plain and packed, as after playing or a crash, the plain one is whole."""
    files = files_in(folder, SUFFIXES)
    return [file for file in files if not (file.suffix == ".zstd" and file.with_suffix("") in files)]


def _topics(file: Path) -> list[Topic]:
    with _unpacked(file) as plain:
        return storage.topics(plain) if (storage := storage_of(plain)) else []


def _merged(topics: list[Topic]) -> list[Topic]:
    merged: dict[str, Topic] = {}
    for topic in topics:
        before = merged.get(topic.name, replace(topic, count=0))
        count = None if before.count is None or topic.count is None else before.count + topic.count
        merged[topic.name] = replace(before, count=count)
    return list(merged.values())


@contextmanager
def _unpacked(file: Path) -> Iterator[Path]:
    """The file itself, or a temporary copy of as much as can be unpacked."""
    if not leading_bytes(file).startswith(ZSTD_MAGIC):
        yield file
        return
    with TemporaryDirectory() as folder:
        plain = Path(folder) / file.stem
        with file.open("rb") as source, plain.open("wb") as target, suppress(zstandard.ZstdError):
            zstandard.ZstdDecompressor().copy_stream(source, target)
        yield plain
