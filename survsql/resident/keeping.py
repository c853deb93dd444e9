"""Which surveys' weights are in memory, and for how long."""

import os
import threading
import weakref
from dataclasses import dataclass, field
from typing import TYPE_CHECKING, Any

import duckdb

from survsql.compiler.catalog import Relation
from survsql.compiler.context import Handover
from survsql.errors import Declined, SurveyError
from survsql.quoting import fold
from survsql.resident.versions import Sight, Version, look
from survsql.store.engine import Connection, one_row, pass_on_interrupt

if TYPE_CHECKING:
    from survsql.resident.matrix import Matrix

VARIABLE = "SURVSQL_WEIGHTS_MEMORY"
_MOST_BY_DEFAULT = 4_000_000_000
_MOST_THREADS = 8
_BATCH_ROWS = 131_072


@dataclass
class _File:
    """What the process keeps for one version of one database. Every connection to it shares this."""

    version: Version
    asked: set[object] = field(default_factory=set)
    matrices: dict[object, "Matrix | None"] = field(default_factory=dict)  # None for one that cannot be kept
    lock: threading.Lock = field(default_factory=threading.Lock)

    @property
    def bytes(self) -> int:
        return sum(own.values.nbytes for own in self.matrices.values() if own)


_files: weakref.WeakValueDictionary[Version, _File] = weakref.WeakValueDictionary()
_finding = threading.Lock()


def _drop_older(version: Version) -> None:
    """An idle connection would hold them, and the budget would be spent once for each change."""
    for file in _files.values():
        if file.version.path == version.path and not file.version.is_current:
            file.matrices = {}


class ResidentWeights:
    """One connection's hold on the weights. They are freed when no connection holds them."""

    def __init__(self, connection: Connection, memory: int | str | None = None) -> None:
        self._connection, self._reader = connection, object()
        stated = os.environ.get(VARIABLE) or None if memory is None else memory
        self._budget = None if stated is None else _bytes(connection, stated)
        self._held: dict[str, _File] = {}  # by the database's name
        self.sight = Sight({}, 1, "")

    def release(self) -> None:
        self._held.clear()

    def look(self) -> Sight:
        """Before each statement. It holds whatever any connection reads of the databases as they are now."""
        self.sight = look(self._connection, self._reader)
        held = {name: self._held[name] for name in self.sight.versions if name in self._held}
        with _finding:
            for name, version in self.sight.versions.items():
                if version and self._budget != 0:
                    if version not in _files:
                        _drop_older(version)
                    held[name] = _files.setdefault(version, _File(version))
        self._held = held
        return self.sight

    def matrix(self, survey: Relation, again: bool = False) -> "Matrix | None":
        """The weights are read when a second query wants them and nothing has changed, so a lone query never pays.

        `again` says that this query has asked already.
        """
        if (file := self._file(survey)) is None:
            return None
        key = fold(survey.name), survey.stored_design
        with file.lock:
            if not again and key in file.asked and key not in file.matrices and file.version.is_settled:
                file.matrices[key] = self._read(survey, file)
            file.asked.add(key)
            return file.matrices.get(key)

    def answer(self, handover: Handover, params: dict[str, Any] | None) -> Any:
        """In Arrow, what `kernels.register.HANDED` is to give."""
        from survsql.resident.quantiles import group_quantiles
        from survsql.resident.sums import group_sums

        if (matrix := self.matrix(handover.survey, again=True)) is None:
            raise Declined
        threads = self._threads if len(matrix.values) > _BATCH_ROWS else 1
        with self._connection.sql(handover.sql, params=params).to_arrow_reader(_BATCH_ROWS) as batches:
            return (group_quantiles if handover.probabilities else group_sums)(matrix, batches, handover, threads)

    def _file(self, survey: Relation) -> _File | None:
        return self._held.get(survey.database) if self.sight.versions.get(survey.database) else None

    def _read(self, survey: Relation, file: _File) -> "Matrix | None":
        from survsql.resident.matrix import read_matrix

        budget = self._budget
        if budget is None:
            limit = one_row(self._connection, "SELECT try(parse_formatted_bytes(current_setting('memory_limit')))")[0]
            budget = min(_MOST_BY_DEFAULT, limit // 4) if limit else _MOST_BY_DEFAULT
        try:
            return read_matrix(self._connection, survey, budget - file.bytes, self._threads)
        except (Declined, MemoryError, OSError, duckdb.Error) as error:  # SQL will say what is wrong with a weight
            pass_on_interrupt(error)
            return None

    @property
    def _threads(self) -> int:
        return min(self.sight.threads, _MOST_THREADS)


def _bytes(connection: Connection, stated: object) -> int:
    try:
        if isinstance(stated, bool) or not isinstance(stated, int | str):
            raise ValueError
        is_plain = str(stated).isdigit()
        return int(stated if is_plain else one_row(connection, "SELECT parse_formatted_bytes($1)", [str(stated)])[0])
    except (ValueError, duckdb.Error):
        raise SurveyError(
            f"weights_memory (or {VARIABLE}) is a size such as '2GB', or 0 to keep no weights; got {stated!r}."
        ) from None
