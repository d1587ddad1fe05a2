"""Finding the JSON that describes an Ouster sensor, without which its packets cannot be read."""

import re
from pathlib import Path

from tree_perception.core.errors import InputError
from tree_perception.io.bags import Bag, Topic, deserialize
from tree_perception.io.limits import MAX_HEADER_BYTES
from tree_perception.io.paths import existing, files_in, leading_bytes
from tree_perception.io.text import open_text

MARK = "beam_altitude_angles"
VELODYNE_PACKET = re.compile(rb"\x04\xbe..\xff[\xee\xdd\xcc\xbb]", re.DOTALL)  # a UDP length, and a block's flag
CAPTURE_SAMPLE_BYTES = 2**17
ADVICE = "name the sensor's .json file in input.ouster_metadata"


def capture_metadata(path: Path, given: str) -> str | None:
    """None for a capture that is not an Ouster's."""
    if not given and VELODYNE_PACKET.search(leading_bytes(path, CAPTURE_SAMPLE_BYTES)):
        return None
    return _text(existing(given)) if given else _beside(path)


def bag_metadata(bag: Bag, packets: Topic, given: str) -> str:
    """The driver publishes it beside the packets; older ones wrote a file."""
    if given:
        return _text(existing(given))
    name = packets.name.rpartition("/")[0] + "/metadata"
    topics = [topic for topic in bag.topics if topic.name == name and topic.type == "std_msgs/String"]
    if topics and (message := next(bag.messages(*topics), None)):
        return str(deserialize(message).data)
    if (metadata := _beside(bag.path)) is None:
        raise InputError(f"it has Ouster packets, but no topic {name} to say how they are read: {ADVICE}")
    return metadata


def _beside(path: Path) -> str | None:
    """The file whose name starts as the recording's does, or else the only one."""
    files = files_in(path.absolute().parent, (".json",)) + (files_in(path, (".json",)) if path.is_dir() else [])
    found = {file: text for file in files if MARK in (text := _text(file))}
    alike = [file for file in found if file.stem.startswith(path.stem) or path.stem.startswith(file.stem)]
    fitting = [file for file in alike if file.stem == path.stem] or alike or list(found)
    if len(fitting) > 1:
        raise InputError(f"it may go with any of {', '.join(file.name for file in fitting)[:200]}: {ADVICE}")
    return found[fitting[0]] if fitting else None


def _text(file: Path) -> str:
    with open_text(file) as text:
        return text.read(MAX_HEADER_BYTES)
