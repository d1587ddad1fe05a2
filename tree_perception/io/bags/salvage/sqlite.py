"""SQLite files of ROS 2 bags that are cut short, or whose last messages are still in a journal."""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager
from pathlib import Path
from tempfile import TemporaryDirectory

from tree_perception.io.bags.records import BagMessage, OnDamage, short_type

# One row a query: a cursor looks ahead, and would lose the last good row to the error after it.
NEXT_MESSAGE = "SELECT id, topic_id, timestamp, data FROM messages WHERE id > ? ORDER BY id LIMIT 1"


def messages(path: Path, on_damage: OnDamage) -> Iterator[BagMessage]:
    """Every whole message."""
    try:
        with connect(path) as database:
            rows = database.execute("SELECT id, name, type FROM topics")
            topics, last = {key: (str(name), short_type(str(kind))) for key, name, kind in rows}, -1
            while row := database.execute(NEXT_MESSAGE, (last,)).fetchone():
                previous, (last, key, received_ns, data) = last, row
                if not (isinstance(received_ns, int) and isinstance(data, bytes) and last > previous):
                    raise sqlite3.DatabaseError("malformed row")
                if key in topics:
                    yield BagMessage(*topics[key], received_ns, data)
    except (sqlite3.DatabaseError, UnicodeDecodeError):
        on_damage()


def journals_of(path: Path) -> list[Path]:
    """The files beside it that hold what a crash left unwritten."""
    journals = [path.with_name(path.name + suffix) for suffix in ("-wal", "-journal")]
    return [journal for journal in journals if journal.exists() and journal.stat().st_size]


@contextmanager
def connect(path: Path) -> Iterator[sqlite3.Connection]:
    """Open the file without changing it. A journal is replayed on a copy."""
    with ExitStack() as stack:
        address = f"{path.resolve().as_uri()}?immutable=1"
        if journals := journals_of(path):
            folder = Path(stack.enter_context(TemporaryDirectory()))
            for file in (path, *journals):
                shutil.copyfile(file, folder / file.name)
            address = (folder / path.name).as_uri()
        database = stack.enter_context(closing(sqlite3.connect(address, uri=True, check_same_thread=False)))
        database.execute("PRAGMA writable_schema = ON")  # or a file shorter than its header says is refused whole
        yield database
