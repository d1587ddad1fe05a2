"""SQLite files of ROS 2 bags."""

import shutil
import sqlite3
from collections.abc import Iterator
from contextlib import ExitStack, closing, contextmanager, suppress
from pathlib import Path
from tempfile import TemporaryDirectory

from tree_perception.io.bags.storage import BagMessage, OnDamage, Topic, short_type

MAGIC = b"SQLite format 3\0"
DAMAGE = (sqlite3.DatabaseError, UnicodeDecodeError)
# One row a query: a cursor looks ahead, and would lose the last good row to the error after it.
NEXT_MESSAGE = """
    SELECT id, timestamp, data FROM messages
    WHERE id > ? AND topic_id IN (SELECT id FROM topics WHERE name = ?) ORDER BY id LIMIT 1
"""


def topics(path: Path) -> list[Topic]:
    """From the table of topics."""
    rows, counts = [], None
    with suppress(*DAMAGE), _connect(path) as database:
        rows = database.execute("SELECT id, name, type FROM topics").fetchall()
        counts = dict(database.execute("SELECT topic_id, count(*) FROM messages GROUP BY topic_id"))
    return [
        Topic(str(name), short_type(str(kind)), None if counts is None else counts.get(key, 0))
        for key, name, kind in rows
    ]


def messages(path: Path, topic: str, on_damage: OnDamage) -> Iterator[BagMessage]:
    """The messages of one topic."""
    try:
        with _connect(path) as database:
            last = -1
            while row := database.execute(NEXT_MESSAGE, (last, topic)).fetchone():
                previous, (last, received_ns, data) = last, row
                if not (isinstance(received_ns, int) and isinstance(data, bytes) and last > previous):
                    raise sqlite3.DatabaseError("malformed row")
                yield BagMessage(received_ns, data, "cdr")
    except DAMAGE:
        on_damage()


@contextmanager
def _connect(path: Path) -> Iterator[sqlite3.Connection]:
    """Open the file without changing it. A journal left by a crash is replayed on a copy."""
    with ExitStack() as stack:
        journals = [path.with_name(path.name + suffix) for suffix in ("-wal", "-journal")]
        journals = [journal for journal in journals if journal.exists() and journal.stat().st_size]
        address = f"{path.resolve().as_uri()}?immutable=1"
        if journals:
            folder = Path(stack.enter_context(TemporaryDirectory()))
            for file in (path, *journals):
                shutil.copyfile(file, folder / file.name)
            address = (folder / path.name).as_uri()
        database = stack.enter_context(closing(sqlite3.connect(address, uri=True, check_same_thread=False)))
        database.execute("PRAGMA writable_schema = ON")  # or a file shorter than its header says is refused whole
        yield database
