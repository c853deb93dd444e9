"""Adding rows of the matrix into their groups' sums."""

import functools
from collections import deque
from collections.abc import Callable, Iterable, Sequence
from concurrent.futures import Future, ThreadPoolExecutor
from typing import Any, TypeVar

import numpy as np
from numpy.typing import NDArray

from survsql.errors import Declined
from survsql.kernels.jit import LANES, Array, Code, Number, addresses, kernel, padded

T = TypeVar("T")

# Storing a sum costs more than adding to it, so a row waits until its group has this many.
_TOGETHER = 4
_CACHE_LINE, _BYTES_AHEAD = 64, 8192


def add_rows(matrix: NDArray[Any], rows: Any, groups: Any, terms: Sequence[Any], sums: NDArray[np.float64]) -> None:
    """`sums[groups[i], t] += terms[t][i] * matrix[rows[i]]`, for `sums` from `zeros`."""
    count, width = len(rows), matrix.shape[1]
    terms = [np.ascontiguousarray(term, np.float64) for term in terms]
    if sums.shape[1:] != (len(terms), padded(width)) or any(len(own) != count for own in (groups, *terms)):
        raise Declined
    waiting, values = np.zeros((len(sums), _TOGETHER), np.int32), np.empty((len(terms), _TOGETHER))
    sizes = (len(matrix), width, count, len(terms), len(sums))
    ahead, line = 1 + _BYTES_AHEAD // matrix.strides[0], _CACHE_LINE // matrix.itemsize
    if _add(matrix, rows, groups, addresses(terms), sums, waiting, values, *sizes, ahead, line) >= 0:
        raise Declined  # a row was added to the table


@kernel
def _add(
    code: Code,
    matrix: Array,
    rows: Array,
    groups: Array,
    terms: Array,
    sums: Array,
    waiting: Array,  # for each group, how many rows wait, and then which
    values: Array,
    height: Number,
    width: Number,
    count: Number,
    term_count: Number,
    group_count: Number,
    ahead: Number,
    line: Number,
) -> None:
    stride, lines = padded(width), (width + line - 1) / line

    def add(group: Number, places: list[Number]) -> None:
        for t in code.range(term_count):
            for k, i in enumerate(places):
                values[t * _TOGETHER + k] = terms.doubles(t)[i]
        starts, own = [matrix + rows[i] * width for i in places], sums + group * term_count * stride
        for j in code.range(width, LANES):
            weights = [start.vector(j) for start in starts]
            for t in code.range(term_count):
                total = own.vector(t * stride + j)
                for k, weight in enumerate(weights):
                    total = total + values[t * _TOGETHER + k].spread() * weight
                own[t * stride + j] = total

    for i in code.range(count):
        group = groups[i]
        with code.when((rows[i] < 0) | (rows[i] >= height) | (group < 0) | (group >= group_count)):
            code.give(i)
        coming = matrix + rows[(i + ahead < count).choose(i + ahead, i)] * width
        for k in code.range(lines):
            (coming + k * line).prefetch()
        queue = waiting + group * _TOGETHER
        size = queue[0] + 1
        queue[size & (_TOGETHER - 1)] = i
        queue[0] = size & (_TOGETHER - 1)
        with code.when(size.equals(_TOGETHER)):
            add(group, [*(queue[k] for k in range(1, _TOGETHER)), i])
    for group in code.range(group_count):
        for k in code.range(waiting[group * _TOGETHER]):
            add(group, [waiting[group * _TOGETHER + k + 1]])


def ones(count: int) -> NDArray[np.float64]:
    """Not to be written to."""
    return _ones(1 << count.bit_length())[:count]


_ones = functools.lru_cache(4)(np.ones)


def zeros(*shape: int) -> NDArray[np.float64]:
    """The last axis is padded to whole vectors, which start on cache lines. What the padding comes to hold is junk."""
    shape = (*shape[:-1], padded(shape[-1]))
    size = int(np.prod(shape))
    spare = np.zeros(size + LANES)
    start = -spare.ctypes.data // 8 % LANES
    return spare[start : start + size].reshape(shape)


def in_threads(work: Callable[[T, int], None], items: Iterable[T], threads: int) -> None:
    """Item k goes to thread k % threads, so that sums are added in one order every time. Few items wait at once."""
    if threads == 1:
        for item in items:
            work(item, 0)
        return
    pools = [ThreadPoolExecutor(1) for _ in range(threads)]
    pending: deque[Future[None]] = deque()
    try:
        for index, item in enumerate(items):
            pending.append(pools[index % threads].submit(work, item, index % threads))
            if len(pending) > 2 * threads:
                pending.popleft().result()
        for each in pending:
            each.result()
    finally:
        for pool in pools:
            pool.shutdown(cancel_futures=True)
