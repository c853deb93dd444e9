"""Passes over the rows of one imputation, as Arrow batches. Rows that fit a fixed budget are read only once.

Where the survey's weights are in memory, only the full sample's is read, and the replicates are found by `rowid`.
"""

import functools
import operator
from collections import deque
from collections.abc import Callable, Iterator, Mapping, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from contextlib import suppress
from typing import TYPE_CHECKING, Any, NamedTuple

import numpy as np

from survsql.design.strata import ROWID
from survsql.errors import Declined, SurveyError
from survsql.kernels.distributions import Floats
from survsql.models.formulas.layout import Layout
from survsql.quoting import identifier
from survsql.store.engine import one_row

if TYPE_CHECKING:
    from survsql.resident.matrix import Matrix

_KEPT_NUMBERS = 40_000_000
_BATCH_NUMBERS = 4_000_000
# Small enough that the arrays made from a chunk stay in the processor's cache.
_CHUNK_NUMBERS = 400_000
_MOST_THREADS = 4

# Values, as SQL, that some columns have in every row.
Setting = Mapping[str, str]


class Chunk(NamedTuple):
    x: Floats  # P by n; with several settings, those of each in turn
    y: Floats
    offsets: Floats  # a row for each setting
    weights: Any  # K by n
    keys: dict[str, Any]  # the layout's and its sampling's

    def part(self, rows: Any) -> "Chunk":
        keys = {name: own[rows] for name, own in self.keys.items()}
        return Chunk(self.x[:, rows], self.y[rows], self.offsets[:, rows], self.weights[:, rows], keys)


class Stream:
    def __init__(self, layout: Layout, source: str, settings: Sequence[Setting] = ({},)) -> None:
        """An empty setting, which leaves the rows as they are, comes first."""
        self._layout, self._source, self._settings = layout, source, settings
        self._keys = {name: f"__{name}" for name in layout.keys} | layout.sampling.keys
        self._width = len(layout.columns) * len(settings)
        # Rows that agree on every variable are one row, with the sum of their weights.
        self._grouped = layout.patterns is not None
        self._memory = None if self._grouped or layout.keys else layout.domain.in_memory()
        self._columns = layout.sampling.columns | ({"__row": ROWID} if self._memory else {})
        self._keys |= {"row": "__row"} if self._memory else {}
        self._kept: dict[int, list[Chunk]] = {}
        self.threads = min(one_row(layout.domain.connection, "SELECT current_setting('threads')")[0], _MOST_THREADS)
        self.count: int | None = None

    @property
    def room(self) -> int:
        """How many weights fit the budget, beside the rest of the rows."""
        return int(_KEPT_NUMBERS / (self._layout.patterns or self._layout.rows)) - self._width - len(self._keys) - 2

    def total(
        self, positions: Sequence[int], work: Callable[[Chunk], Floats], add: Callable[..., Floats] = np.add
    ) -> Floats:
        """Add up `work` over chunks of rows. Position 0 is the full-sample weight, and the replicates follow.

        The first chunk is done before any other starts. The order of adding does not depend on the threads.
        """
        if self._memory and list(positions) != [0]:
            matrix, sight = self._memory
            with suppress(Declined):
                rows = self._batches([0]) if self._kept else self._read([0])
                found = self._added(rows, len(positions), lambda own: work(self._weighed(own, matrix, positions)), add)
                if sight.is_current:
                    return found
            self._memory = None
        return self._added(self._batches(list(positions)), len(positions), work, add)

    def _weighed(self, chunk: Chunk, matrix: "Matrix", positions: Sequence[int]) -> Chunk:
        weights = matrix.at(chunk.keys["row"], positions)
        return chunk._replace(weights=weights * chunk.weights if self._layout.domain.design.has_factors else weights)

    def _added(
        self,
        batches: Iterator[Callable[[], Chunk]],
        weights: int,
        work: Callable[[Chunk], Floats],
        add: Callable[..., Floats],
    ) -> Floats:
        def run(load: Callable[[], Chunk]) -> Floats:
            with np.errstate(all="ignore"):  # the callers check what comes back
                return functools.reduce(add, map(work, self._cut(load(), weights)))

        if (first := next(batches, None)) is None:
            raise SurveyError("There are no rows to fit. Check where.")
        total = run(first)
        with ThreadPoolExecutor(self.threads) as pool:
            pending: deque[Future[Floats]] = deque()
            for load in batches:
                pending.append(pool.submit(run, load))
                if len(pending) > self.threads + 1:
                    total = add(total, pending.popleft().result())
            return functools.reduce(add, (own.result() for own in pending), total)

    def chunks(self) -> Iterator[Chunk]:
        """Under the full-sample weight."""
        return (chunk for load in self._batches([0]) for chunk in self._cut(load(), 1))

    def whole(self, positions: Sequence[int]) -> Chunk:
        """All the rows at once, when `count` is known. The weights take most room, and are never held twice."""
        weights, parts, start = np.empty((len(positions), self.count or 0)), [], 0
        for load in self._read(list(positions)):
            batch = load()
            room = weights[:, start : start + len(batch.y)]  # short only if rows were added, which `_read` refuses
            room[:] = batch.weights[:, : room.shape[1]]
            parts.append([batch.x, batch.y, batch.offsets, *batch.keys.values()])
            start += len(batch.y)
        x, y, offsets, *keys = (np.concatenate(own, axis=-1) for own in zip(*parts, strict=True))
        return Chunk(x, y, offsets, weights, dict(zip(self._keys, keys, strict=True)))

    def _cut(self, batch: Chunk, weights: int) -> Iterator[Chunk]:
        rows = _CHUNK_NUMBERS // max(weights, 2 * len(self._layout.names))
        size = max(1 << (rows.bit_length() - 1), 512)
        for start in range(0, len(batch.y), size):
            chunk = batch.part(slice(start, start + size))
            yield chunk._replace(weights=np.asarray(chunk.weights, float))

    def _batches(self, positions: list[int]) -> Iterator[Callable[[], Chunk]]:
        for count in (1,) if self._memory else (len(self._layout.sampling.weights), 1):
            if max(positions) < count <= self.room:
                if count not in self._kept:
                    with ThreadPoolExecutor(self.threads) as pool:
                        self._kept[count] = list(pool.map(operator.call, self._read(list(range(count)))))
                return (functools.partial(_under, batch, positions) for batch in self._kept[count])
        return self._read(positions)

    def _read(self, positions: list[int]) -> Iterator[Callable[[], Chunk]]:
        layout, count = self._layout, 0
        size = min(1 << ((_BATCH_NUMBERS // (len(positions) + self._width + len(self._keys))).bit_length() - 1), 65_536)
        query = layout.domain.connection.sql(self._query(positions))
        # DuckDB's threads share the work better when they need not wait for a reader.
        small = len(positions) == 1 and layout.rows * (self._width + len(self._keys)) < _BATCH_NUMBERS
        with query.to_arrow_table(size).to_reader(size) if small else query.to_arrow_reader(size) as reader:
            for batch in reader:
                if batch.num_rows:
                    count += int(batch.columns[-1].to_numpy().sum()) if self._grouped else batch.num_rows
                    yield functools.partial(self._arrays, batch, len(positions))
        if self.count not in (None, count):
            raise SurveyError(f"The rows of {layout.domain.name} have changed since the fit. Fit the model again.")
        self.count = count

    def _arrays(self, batch: Any, count: int) -> Chunk:
        layout, columns, rows = self._layout, iter(batch.columns), batch.num_rows

        def take(null: str | None = None) -> Any:
            own = next(columns)
            if own.null_count and null:
                raise SurveyError(null)
            return (own.fill_null(0) if own.null_count else own).to_numpy()

        matrices, offsets = [], np.zeros((len(self._settings), rows))
        for offset in offsets:
            inputs = [take(f"{own.label} has a value that the model was not fitted with.") for own in layout.codings]
            matrices.append(layout.matrix(inputs, rows))
            if layout.offset:
                offset[:] = take("The offset is NULL at that value. Choose another.")
        y, changed = (
            take().copy(),
            f"{layout.domain.name} has strata or PSUs that its design lacks. Add the survey again.",
        )
        keys = {name: take(None if name.startswith("replicate") else changed).copy() for name in self._keys}
        x = np.vstack(matrices) if len(matrices) > 1 else matrices[0]
        return Chunk(x, y, offsets, np.stack([take() for _ in range(count)]), keys)

    def _query(self, positions: list[int]) -> str:
        layout = self._layout
        weights = {f"__w{position}": layout.sampling.weights[position].sql for position in positions}
        items = {own.name: identifier(own.name) for own in layout.translation.variables.values()}
        items |= {f"__{name}": sql for name, sql in (layout.keys | {"y": layout.outcome}).items()}
        # Chosen in a subquery, the rows are the same whatever the setting.
        rows = f"(SELECT {_named(items | weights | self._columns)} FROM {self._source})"
        inputs = [own.sql for own in layout.codings.values()] + ([layout.offset] if layout.offset else [])
        selected: list[str] = []
        for number, setting in enumerate(self._settings):
            named = {f"__x{number}_{index}": sql for index, sql in enumerate(inputs)}
            rows = f"(SELECT * REPLACE ({_named(setting)}) FROM {rows})" if setting else rows
            rows = f"(SELECT *, {_named(named)} FROM {rows})" if named else rows
            selected += named
        selected += ["__y", *self._keys.values()]
        if not self._grouped:
            return f"SELECT {', '.join([*selected, *weights])} FROM {rows}{layout.sampling.joins}"
        sums = [f"CAST(sum({name}) AS DOUBLE)" for name in weights]
        return f"SELECT {', '.join([*selected, *sums])}, count(*) FROM {rows} GROUP BY {', '.join(selected)}"


def _named(items: Mapping[str, str]) -> str:
    return ", ".join(f"{sql} AS {identifier(name)}" for name, sql in items.items())


def _under(batch: Chunk, positions: list[int]) -> Chunk:
    return batch if len(positions) == len(batch.weights) else batch._replace(weights=batch.weights[positions])
