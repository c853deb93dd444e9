"""Groups as 0, 1, 2, ..., in the order in which their keys are met."""

from collections.abc import Sequence
from typing import Any

import numpy as np
import pyarrow as pa
import pyarrow.compute as pc
from numpy.typing import NDArray

from survsql.errors import Declined
from survsql.kernels.jit import Array, Code, Number, kernel

_NULL = np.iinfo(np.int64).min  # as a DOUBLE it is -0.0, which is a key of 0
_MIXER = 0x2545F4914F6CDD1D
_SLOTS_A_GROUP = 4
_SHORT = 1000


class Numbering:
    """Keys are integers, doubles or text. Each is first made a 64-bit code that loses nothing."""

    def __init__(self, types: Sequence[Any]) -> None:
        self._types = types
        self._texts = [pa.array([], pa.large_string()) for _ in types]  # the code of a text is its place here
        self._count = np.array([not types], np.int64)  # a total is a group even with no rows
        self._slots = np.full(4096, -1, np.int32)
        self._known = np.empty((len(self._slots) // _SLOTS_A_GROUP, len(types)), np.int64)

    def __len__(self) -> int:
        return int(self._count[0])

    def numbers(self, keys: Sequence[Any], rows: int) -> NDArray[np.int32]:
        if not keys:
            return np.zeros(rows, np.int32)
        if rows > _SHORT and all(map(_is_constant, keys)):  # files are often sorted by a key
            return np.full(rows, self.numbers([key[:1] for key in keys], 1)[0], np.int32)
        return self._numbered([self._coded(at, key) for at, key in enumerate(keys)])

    def rolled_up(self, kept: Sequence[int]) -> tuple["Numbering", NDArray[np.int32]]:
        """With NULL for the other keys, and the number there of each group here."""
        other, codes = Numbering(self._types), np.full((len(self._types), max(len(self), 0 if kept else 1)), _NULL)
        other._texts = self._texts
        codes[list(kept), : len(self)] = self._known[: len(self), list(kept)].T
        return other, other._numbered(list(codes))[: len(self)]

    def keys(self) -> list[Any]:
        """Each group's, as text that DuckDB casts back to the same value."""
        found = []
        for kind, texts, codes in zip(self._types, self._texts, self._known[: len(self)].T.copy(), strict=True):
            values = pa.array(codes.view(np.float64) if pa.types.is_floating(kind) else codes, mask=codes == _NULL)
            found.append(values.cast(pa.large_string()) if _is_number(kind) else texts.take(values))
        return found

    def _coded(self, at: int, key: Any) -> NDArray[np.int64]:
        if not _is_number(key.type):
            key = key.cast(pa.large_string())
            if (places := pc.index_in(key, self._texts[at])).null_count:
                self._texts[at] = pa.concat_arrays([self._texts[at], pc.unique(key.filter(places.is_null()))])
                places = pc.index_in(key, self._texts[at])
            return np.asarray(places.to_numpy(), np.int64)
        values = (key.fill_null(0) if key.null_count else key).to_numpy()
        if pa.types.is_floating(key.type):  # one code for both zeros, and one for every NaN
            codes = np.where(np.isnan(values), np.nan, values + 0.0).view(np.int64)
        elif values.itemsize == 8 and values.min() == _NULL:
            raise Declined
        else:
            codes = values.astype(np.int64, copy=False)
        return np.where(key.is_null().to_numpy(zero_copy_only=False), _NULL, codes) if key.null_count else codes

    def _numbered(self, codes: list[NDArray[np.int64]]) -> NDArray[np.int32]:
        numbers = np.empty(len(codes[0]), np.int32)
        while True:
            size = len(self._slots)
            shift = 65 - size.bit_length()
            if _number(self._slots, self._known, self._count, numbers, len(numbers), size, shift, *codes) < 0:
                return numbers
            known, self._count[0] = self._known.T.copy(), 0
            self._slots = np.full(4 * size, -1, np.int32)
            self._known = np.empty((4 * size // _SLOTS_A_GROUP, len(codes)), np.int64)
            self._numbered(list(known))


def _is_number(kind: Any) -> bool:
    return bool(pa.types.is_integer(kind) or pa.types.is_floating(kind))


def _is_constant(key: Any) -> bool:
    return bool(pa.types.is_integer(key.type) and key[0].equals(key[-1]) and key[1:].equals(key[:-1]))


@kernel
def _number(
    code: Code,
    slots: Array,
    known: Array,
    count: Array,
    numbers: Array,
    rows: Number,
    size: Number,
    shift: Number,
    *keys: Array,
) -> None:
    """A hash table that tries the next slot. It stops at a row for which there is no room."""
    for i in code.range(rows):
        first, *others = values = [key[i] for key in keys]
        mixed = first * _MIXER
        for value in others:
            mixed = ((mixed >> 29) ^ mixed ^ value) * _MIXER
        for step in code.range(size):
            slot = ((mixed >> shift) + step) & (size - 1)
            with code.when(slots[slot] < 0):
                with code.when(count[0] * _SLOTS_A_GROUP >= size):
                    code.give(i)
                for k, value in enumerate(values):
                    known[count[0] * len(keys) + k] = value
                slots[slot] = count[0]
                count[0] = count[0] + 1
            group = slots[slot]
            same = known[group * len(keys)].equals(first)
            for k, value in enumerate(others, 1):
                same = same & known[group * len(keys) + k].equals(value)
            with code.when(same):
                numbers[i] = group
                code.leave()
