"""Finished jobs, kept in SQLite so that an interruption can neither lose nor repeat one."""

import contextlib
import json
import os
import sqlite3
from collections.abc import Iterator, Mapping

from stbayes.errors import InputError, listing
from stbayes.runtime import Json

_APPLICATION, _FORMAT = 0x53544259, 2  # "STBY"


class Ledger:
    def __init__(self, connection: sqlite3.Connection) -> None:
        self._connection = connection

    def records(self) -> dict[str, Json]:
        rows = self._connection.execute("SELECT key, record FROM jobs")
        return {key: json.loads(record) for key, record in rows}

    def add(self, key: str, record: object) -> None:
        with self._connection as opened:
            opened.execute("INSERT OR IGNORE INTO jobs VALUES (?, ?)", (key, json.dumps(record)))


@contextlib.contextmanager
def open_ledger(
    path: str | os.PathLike[str] | None, settings: Mapping[str, str]
) -> Iterator[Ledger]:
    """A file may gain settings, such as one more scenario, but none may change."""
    with contextlib.ExitStack() as stack:
        try:
            place = ":memory:" if path is None else os.fspath(path)
            connection = sqlite3.connect(place, timeout=60)
            stack.callback(connection.close)
            _prepare(connection, path, settings)
        except sqlite3.Error as error:
            raise InputError(
                f"'{path}' cannot hold a study: {error}. Give another path."
            ) from error
        yield Ledger(connection)


def _prepare(connection: sqlite3.Connection, path: object, settings: Mapping[str, str]) -> None:
    if not connection.execute("SELECT count(*) FROM sqlite_master").fetchone()[0]:
        connection.executescript(
            f"""BEGIN; PRAGMA application_id = {_APPLICATION}; PRAGMA user_version = {_FORMAT};
            CREATE TABLE settings (name TEXT PRIMARY KEY, value TEXT);
            CREATE TABLE jobs (key TEXT PRIMARY KEY, record TEXT); COMMIT;"""
        )
    marks = (connection.execute(f"PRAGMA {name}") for name in ("application_id", "user_version"))
    if [mark.fetchone()[0] for mark in marks] != [_APPLICATION, _FORMAT]:
        raise InputError(
            f"'{path}' is not a study that this stbayes can resume. Give another path."
        )
    saved = dict(connection.execute("SELECT name, value FROM settings"))
    if changed := [name for name, value in settings.items() if saved.get(name, value) != value]:
        raise InputError(
            f"'{path}' holds a study with other settings: it differs in {listing(changed)}. Give "
            "another path, or delete that file to start again."
        )
    with connection:
        connection.executemany("INSERT OR IGNORE INTO settings VALUES (?, ?)", settings.items())
