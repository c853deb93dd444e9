"""A survey's weights as one matrix of the narrowest exact type, with a row for each `rowid`."""

from collections.abc import Sequence
from dataclasses import dataclass
from typing import Any

import numpy as np
from numpy.typing import NDArray

from survsql.compiler.catalog import Relation
from survsql.errors import Declined
from survsql.kernels.jit import LANES
from survsql.quoting import identifier, text
from survsql.resident.loops import in_threads
from survsql.store.engine import Connection, one_row

_BATCH_NUMBERS = 4_000_000
_TYPES: dict[str, Any] = {"SMALLINT": np.int16, "INTEGER": np.int32, "FLOAT": np.float32, "DOUBLE": np.float64}


@dataclass(frozen=True)
class Matrix:
    """After the weights comes the size of the row's most negative one. A vector may be read past the last row's end."""

    values: NDArray[Any]
    weights: int
    weighs_every_row: bool  # no full-sample weight is 0

    def at(self, rows: NDArray[Any], positions: Sequence[int]) -> NDArray[np.float64]:
        """Positions by rows."""
        if rows.max() >= len(self.values):
            raise Declined
        is_all = list(positions) == list(range(self.weights))
        return self.values.take(rows, 0)[:, slice(self.weights) if is_all else positions].astype(float).T


def read_matrix(connection: Connection, survey: Relation, budget: int, threads: int) -> Matrix:
    assert survey.design is not None
    table, names = identifier(survey.database, survey.schema, survey.name), list(map(identifier, survey.design.columns))
    # An update may be in the log a moment before it can be seen.
    updated = f"SELECT bool_or(has_updates AND list_contains($1, column_name)) FROM pragma_storage_info({text(table)})"
    (rows,) = one_row(connection, f"SELECT max(rowid) + 1 FROM {table}")
    width = len(names) + 1
    if not rows or rows * width * 2 > budget or one_row(connection, updated, [list(survey.design.columns)])[0]:
        raise Declined
    if survey.design.has_factors:  # the terms hold the full-sample weight
        names[0] = "CAST(1 AS TINYINT)"
    kind = _narrowest(connection, table, names)
    if rows * width * np.dtype(_TYPES[kind]).itemsize > budget:
        raise Declined
    values = np.zeros(rows * width + LANES, _TYPES[kind])[:-LANES].reshape(rows, width)

    unweighted: list[int] = []

    def place(batch: Any, thread: int) -> None:
        at, *columns = ((own.fill_null(0) if own.null_count else own).to_numpy() for own in batch.columns)
        block = np.stack(columns)
        unweighted.extend(at[block[0] == 0][:1])
        # Short runs stay in the processor's cache while they are turned.
        for start in range(0, len(at), 1024):
            values[at[start : start + 1024], : len(names)] = block[:, start : start + 1024].T
        values[at, len(names)] = -block.min(0).clip(None, 0)

    query = f"SELECT rowid, {', '.join(f'CAST({name} AS {kind})' for name in names)} FROM {table} WHERE rowid < {rows}"
    with connection.sql(query).to_arrow_reader(max(_BATCH_NUMBERS // width, 2048)) as batches:
        in_threads(place, batches, threads)
    return Matrix(values, len(names), not (survey.design.has_factors or unweighted))


def _narrowest(connection: Connection, table: str, names: list[str]) -> str:
    types = set(map(str, connection.sql(f"SELECT {', '.join(names)} FROM {table}").types))
    if types - {"TINYINT"} == {"FLOAT"}:
        return "FLOAT"
    if all(name.endswith(("INT", "INTEGER")) for name in types):
        found = (one_row(connection, f"SELECT stats([{', '.join(names)}]) FROM {table} LIMIT 1")[0] or {}).get(
            "child_stats"
        )
        ends = [(found or {}).get(end) for end in ("min", "max")]
        for kind in ("SMALLINT", "INTEGER"):
            if all(isinstance(end, int) and abs(end) <= np.iinfo(_TYPES[kind]).max for end in ends):
                return kind
    return "DOUBLE"
