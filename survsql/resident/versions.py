"""Telling whether a database has changed, which DuckDB does not say."""

import os
import time
from collections.abc import Hashable
from typing import NamedTuple

from survsql.store.engine import Connection

# A file's time moves in steps, so a write just after another might leave it as it is.
SETTLING_SECONDS = 0.05
_COARSE_SECONDS = 2.1

_ABOUT = """
SELECT database_name, path, readonly, type, options, database_oid, txid_current(), current_setting('threads'),
    current_setting('default_collation')
FROM duckdb_databases() WHERE NOT internal
"""


class Version(NamedTuple):
    """Every commit, on any connection, is written to the database's file or its log."""

    path: str
    files: tuple[tuple[int, int, int], ...]  # the inode, size and time of each
    opening: tuple[int, Hashable]  # whoever opened the path before its file was replaced goes on reading the old one

    @classmethod
    def of(cls, path: str, opening: tuple[int, Hashable]) -> "Version":
        found = []
        for name in (path, f"{path}.wal"):
            try:
                own = os.stat(name)
            except OSError:
                continue
            found.append((own.st_ino, own.st_size, own.st_mtime_ns))
        return cls(path, tuple(found), opening)

    @property
    def is_current(self) -> bool:
        return self == self.of(self.path, self.opening)

    @property
    def is_settled(self) -> bool:
        newest = max(own[2] for own in self.files)
        return abs(time.time() - newest / 1e9) > (SETTLING_SECONDS if newest % 10**9 else _COARSE_SECONDS)


class Sight(NamedTuple):
    """What a connection's next statement will read."""

    versions: dict[str, Version | None]  # by the database's name; None where it cannot be known
    threads: int
    collation: str

    @property
    def is_current(self) -> bool:
        """After reading: whether the rows were those of these versions."""
        return all(own.is_current for own in self.versions.values() if own)


def look(connection: Connection, reader: Hashable) -> Sight:
    found = connection.execute(_ABOUT).fetchall()
    versions: dict[str, Version | None] = {}
    is_apart = None
    for name, path, read_only, kind, options, number, transaction, *_ in found:
        versions[name] = None
        if not (kind == "duckdb" and path and os.path.isabs(path)) or "wal" in str(options).lower():
            continue
        # Inside a transaction, a connection sees its own changes and not those of others.
        if not read_only and is_apart is None:
            is_apart = connection.execute("SELECT txid_current()").fetchall()[0][0] == transaction
        if (read_only or not is_apart) and os.path.isfile(path):
            # A process opens a connection's own file once for all, but may attach a file many times.
            versions[name] = Version.of(path, (number, None if number == min(own[5] for own in found) else reader))
    threads, collation = found[0][7:] if found else (1, "")
    return Sight(versions, int(threads), collation)
