"""One file of a bag: read by its format's library, and salvaged from wherever that gives up.

The libraries sort messages by the time at which they were received. Where the recorder's clock was set back, that would
shuffle two stretches of a drive together, so such a file is walked from its start too.
"""

from collections import Counter
from collections.abc import Callable, Collection, Iterator
from contextlib import AbstractContextManager, contextmanager, suppress
from dataclasses import dataclass
from functools import partial
from itertools import pairwise
from pathlib import Path
from typing import Any

from mcap.reader import SeekingReader
from mcap.records import ChunkIndex

from tree_perception.io.bags.plain_chunks import in_place
from tree_perception.io.bags.records import BagMessage, OnDamage, Topic, short_type
from tree_perception.io.bags.salvage import mcap, ros1, sqlite
from tree_perception.io.limits import MAX_RECORD_BYTES
from tree_perception.io.paths import leading_bytes

SET_BACK_NS = 5 * 10**8  # a recorder's queues reorder messages by less than this
LARGEST_STEP_BACK = """
    SELECT max(back) FROM
    (SELECT lag(timestamp) OVER (PARTITION BY topic_id ORDER BY id) - timestamp AS back FROM messages)
"""


@dataclass(frozen=True)
class _Indexed:
    """A file that its library has opened."""

    topics: list[Topic]
    messages: Callable[[Collection[str]], Iterator[BagMessage]]
    clock_set_back: Callable[[], bool]


@dataclass(frozen=True)
class Storage:
    """A format of bag files."""

    magic: bytes
    open: Callable[[Path], AbstractContextManager[_Indexed]]
    salvage: Callable[[Path, OnDamage], Iterator[BagMessage]]

    def topics(self, path: Path) -> list[Topic]:
        """The topics that can be found, however damaged the file. A name may come more than once."""
        with suppress(Exception), self.open(path) as file:  # the libraries raise all kinds on a damaged file
            if any(topic.count for topic in file.topics):
                return file.topics
        counts = Counter((message.topic, message.type) for message in self.salvage(path, lambda: None))
        return [Topic(name, kind, count) for (name, kind), count in counts.items()]

    def messages(self, path: Path, names: Collection[str], on_damage: OnDamage) -> Iterator[BagMessage]:
        """The messages on the topics called `names`. `on_damage` is called where some cannot be read."""
        given: Counter[str] = Counter()
        with suppress(Exception), self.open(path) as file:
            listed = sum(topic.count or 0 for topic in file.topics if topic.name in names)
            if listed and not file.clock_set_back():
                for message in file.messages(names):
                    given[message.topic] += 1
                    yield message
                if given.total() >= listed:
                    return
        for message in self.salvage(path, on_damage):
            if given[message.topic]:
                given[message.topic] -= 1
            elif message.topic in names:
                yield message


def storage_of(path: Path) -> Storage | None:
    """The format that the file's first bytes name."""
    start = leading_bytes(path)
    return next((storage for storage in STORAGES if start.startswith(storage.magic)), None)


@contextmanager
def _open_mcap(path: Path) -> Iterator[_Indexed]:
    """Through `mcap`, since `rosbags` refuses the ROS 1 profile."""
    with mcap.BoundedFile(path) as file:
        reader = SeekingReader(file, record_size_limit=MAX_RECORD_BYTES)
        if not (summary := reader.get_summary()) or not summary.statistics or not summary.chunk_indexes:
            raise ValueError("without an index the library would hold the whole file in memory")
        counts, chunks = summary.statistics.channel_message_counts, summary.chunk_indexes
        types = {key: short_type(schema.name) for key, schema in summary.schemas.items()}

        def messages(names: Collection[str]) -> Iterator[BagMessage]:
            wanted = {key for key, channel in summary.channels.items() if channel.topic in names}
            packed = any(chunk.compression for chunk in chunks)
            found = (entry[2] for entry in reader.iter_messages(names)) if packed else in_place(file, chunks, wanted)
            for message in found:
                channel = summary.channels[message.channel_id]
                kind = types.get(channel.schema_id, "")
                yield BagMessage(channel.topic, kind, message.log_time, message.data, channel.message_encoding)

        topics = [Topic(c.topic, types.get(c.schema_id, ""), counts.get(key, 0)) for key, c in summary.channels.items()]
        yield _Indexed(topics, messages, partial(_chunks_go_back, chunks))


def _chunks_go_back(chunks: list[ChunkIndex]) -> bool:
    """Time may go back where a topic begins, since converters often write one topic after another."""
    seen: set[int] = set()
    for before, after in pairwise(sorted(chunks, key=lambda chunk: chunk.chunk_start_offset)):
        topic_begins = not {*before.message_index_offsets, *after.message_index_offsets} <= seen
        if after.message_start_time < before.message_end_time - SET_BACK_NS and not topic_begins:
            return True
        seen.update(before.message_index_offsets)
    return False


@contextmanager
def _open_sqlite(path: Path) -> Iterator[_Indexed]:
    from rosbags.rosbag2 import Reader  # as slow to import as ten scans are to track

    def clock_set_back() -> bool:
        with sqlite.connect(path) as database:
            return bool((database.execute(LARGEST_STEP_BACK).fetchone()[0] or 0) > SET_BACK_NS)

    if sqlite.journals_of(path):
        raise ValueError("the library would pass over the messages in the journal")
    with Reader(path) as reader:
        yield _Indexed(_listed(reader), partial(_read, reader, "cdr"), clock_set_back)


@contextmanager
def _open_ros1(path: Path) -> Iterator[_Indexed]:
    from rosbags.rosbag1 import Reader

    def clock_set_back() -> bool:
        steps = (step for by_time in reader.indexes.values() for step in pairwise(by_time))
        return any((after.chunk_pos, after.offset) < (before.chunk_pos, before.offset) for before, after in steps)

    with Reader(path) as reader:
        yield _Indexed(_listed(reader), partial(_read, reader, "ros1"), clock_set_back)


def _listed(reader: Any) -> list[Topic]:
    return [Topic(link.topic, short_type(link.msgtype), link.msgcount) for link in reader.connections]


def _read(reader: Any, encoding: str, names: Collection[str]) -> Iterator[BagMessage]:
    for link, received_ns, data in reader.messages([link for link in reader.connections if link.topic in names]):
        if not isinstance(data, bytes) or not isinstance(received_ns, int):
            raise ValueError("malformed row")
        yield BagMessage(link.topic, short_type(link.msgtype), received_ns, data, encoding)


STORAGES = (
    Storage(b"\x89MCAP0\r\n", _open_mcap, mcap.messages),
    Storage(b"SQLite format 3\0", _open_sqlite, sqlite.messages),
    Storage(b"#ROSBAG V2.0\n", _open_ros1, ros1.messages),
)
