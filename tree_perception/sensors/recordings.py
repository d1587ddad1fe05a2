"""Any recording of a drive, as a stream of scans."""

from collections.abc import Callable, Iterable, Iterator, Sequence
from contextlib import suppress
from functools import partial
from pathlib import Path

from tree_perception.core.errors import InputError
from tree_perception.core.records import Scan
from tree_perception.io.bags import Bag, BagMessage, Topic, deserialize, is_bag
from tree_perception.io.bags.bag import PACKET_TYPE
from tree_perception.io.bags.messages import LIVOX_TYPES, OUSTER_TYPES
from tree_perception.io.paths import existing, leading_bytes, named
from tree_perception.sensors.lidar.livox import decode_custom
from tree_perception.sensors.lidar.messages import decode_as_sent
from tree_perception.sensors.lidar.ouster_metadata import bag_metadata, capture_metadata
from tree_perception.sensors.lidar.stream import SweepStream
from tree_perception.settings.input import InputSettings

PCAP_MAGICS = (b"\xd4\xc3\xb2\xa1", b"\xa1\xb2\xc3\xd4", b"\x4d\x3c\xb2\xa1", b"\xa1\xb2\x3c\x4d", b"\n\r\r\n")
GIVE_UP_AFTER = 200  # bad clouds, without one good one before them

Decode = Callable[[], Scan]


class Recording:
    """Iterate over it for the scans. A bad cloud is counted and skipped; if none is good, that is an InputError."""

    def __init__(
        self,
        path: Path,
        settings: InputSettings,
        clouds: Callable[[Sequence[Topic]], Iterable[Decode | BagMessage]],
        count: int | None,
        warnings: list[str],
        topic: str = "",
        topics: Sequence[Topic] = (),
    ) -> None:
        self.path = path
        self.topic = topic  # empty unless it is a bag
        self.topics = topics  # all that the bag has
        self.count = count  # of clouds; None if only reading it through would tell
        self.skipped = 0
        self._settings, self._clouds, self._source_warnings = settings, clouds, warnings
        self._first_fault = ""
        self.stream = SweepStream(settings)

    def __iter__(self) -> Iterator[Scan]:
        return (entry for entry in self.with_messages(()) if isinstance(entry, Scan))

    def with_messages(self, others: Sequence[Topic]) -> Iterator[Scan | BagMessage]:
        """The scans, and between them the messages of `others` among `topics`, all in the order recorded.

        Only the first scan comes later: once the next cloud has shown that it is a whole sweep.
        """
        self.skipped, self._first_fault, any_return = 0, "", False
        # Files listed ring by ring come out of other software, which has often deskewed them.
        self.stream = SweepStream(self._settings, self.topic, look_ahead=True, by_rings=bool(self.topic))
        with named(self.path):
            for decode in self._clouds(others):
                if isinstance(decode, BagMessage):
                    yield decode
                    continue
                try:
                    cloud = decode()
                except InputError as error:
                    self.skipped += 1
                    self._first_fault = self._first_fault or str(error)
                    if self.skipped >= GIVE_UP_AFTER and not any_return:
                        break
                    continue
                any_return = any_return or len(cloud.points) > 0
                yield from self.stream.add(cloud)
            yield from self.stream.finish()
            if not any_return:
                cause = self._first_fault or " ".join(self._source_warnings) or "there is not one valid point"
                raise InputError(f"no usable cloud{f' on {self.topic}' * bool(self.topic)}: {cause}")

    @property
    def warnings(self) -> list[str]:
        """What was wrong with the part read so far."""
        warnings = list(dict.fromkeys(self._source_warnings))
        if self.skipped:
            warnings.append(f"Skipped {self.skipped} bad cloud{'s' * (self.skipped > 1)}: {self._first_fault}.")
        return warnings + self.stream.warnings


def open_recording(path: str | Path, settings: InputSettings | None = None) -> Recording:
    """Open a ROS 2 or ROS 1 bag, a Velodyne or Ouster pcap, a folder of scans or one scan."""
    path, settings = existing(path), settings or InputSettings()
    with named(path):
        if is_bag(path):
            return _open_bag(path, settings)
        if path.is_file() and leading_bytes(path).startswith(PCAP_MAGICS):
            return _open_pcap(path, settings)
        return _open_scan_files(path, settings)


def _open_bag(path: Path, settings: InputSettings) -> Recording:
    bag = Bag(path)
    topic = bag.choose_topic(settings.topic, main=True)
    if topic.type in OUSTER_TYPES:
        return _open_ouster_bag(bag, topic, settings)
    decode = scan_decoder(topic, settings)

    def clouds(others: Sequence[Topic]) -> Iterator[Decode | BagMessage]:
        for message in bag.messages(topic, *others):
            yield partial(decode, message) if message.topic == topic.name else message

    return Recording(path, settings, clouds, topic.count, bag.warnings, topic.name, bag.topics)


def _open_ouster_bag(bag: Bag, topic: Topic, settings: InputSettings) -> Recording:
    from tree_perception.sensors.lidar.ouster import OusterDecoder

    metadata = bag_metadata(bag, topic, settings.ouster_metadata)

    def clouds(others: Sequence[Topic]) -> Iterator[Decode | BagMessage]:
        decoder = OusterDecoder(metadata)
        for message in bag.messages(topic, *others):
            if message.topic != topic.name:
                yield message
                continue
            with suppress(InputError):  # a lost packet leaves a gap in its sweep
                yield from map(_decoded, decoder.add(deserialize(message).buf, message.received_ns))
        yield from map(_decoded, decoder.finish(bag.warnings))

    return Recording(bag.path, settings, clouds, None, bag.warnings, topic.name, bag.topics)


def _decoded(scan: Scan) -> Decode:
    return lambda: scan


def scan_decoder(topic: Topic, settings: InputSettings) -> Callable[[BagMessage], Scan]:
    """What turns the messages of one lidar's topic into scans."""
    if topic.type in LIVOX_TYPES:
        return decode_custom
    return _packet_decoder(settings) if topic.type == PACKET_TYPE else partial(_decode_cloud, unit=settings.unit)


def _decode_cloud(message: BagMessage, unit: str) -> Scan:
    return decode_as_sent(deserialize(message), message.received_ns, unit)


def _packet_decoder(settings: InputSettings) -> Callable[[BagMessage], Scan]:
    from tree_perception.sensors.lidar.velodyne import PacketDecoder

    decoder = PacketDecoder(settings)
    return lambda message: decoder.decode(deserialize(message), message.received_ns)


def _open_pcap(path: Path, settings: InputSettings) -> Recording:
    warnings: list[str] = []
    if (metadata := capture_metadata(path, settings.ouster_metadata)) is not None:
        from tree_perception.sensors.lidar import ouster

        scans = partial(ouster.pcap_scans, path, metadata, warnings)
    else:
        from tree_perception.sensors.lidar import velodyne

        scans = partial(velodyne.pcap_scans, path, settings, warnings)
    return Recording(path, settings, lambda _: map(_decoded, scans()), None, warnings)


def _open_scan_files(path: Path, settings: InputSettings) -> Recording:
    from tree_perception.sensors.lidar import scan_folder

    warnings: list[str] = []
    stamped = scan_folder.stamped_files(path, settings, warnings)
    clouds = [partial(scan_folder.read_scan, file, stamp_ns, settings.unit) for file, stamp_ns in stamped]
    return Recording(path, settings, lambda _: clouds, len(clouds), warnings)
