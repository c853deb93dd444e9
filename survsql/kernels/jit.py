"""Loops written in Python and compiled by LLVM for this processor, when they are first called.

A `kernel` is run once for each kind of arguments, on stand-ins that record what is done to them. That takes a few
hundredths of a second, needs no compiler installed, and writes no file. Compiled code checks no index.

>>> @kernel
... def double(code, values, count):
...     for i in code.range(count):
...         values[i] = values[i] * 2.0
>>> values = np.arange(3.0)
>>> _ = double(values, 3)
>>> values.tolist()
[0.0, 2.0, 4.0]
"""

import ctypes
import functools
import threading
from collections.abc import Callable, Iterator
from contextlib import AbstractContextManager
from typing import Any, TypeVar

import numpy as np
from llvmlite import ir

from survsql.errors import Declined

LANES = 8
_INTEGER, _DOUBLE, _INDEX = ir.IntType(64), ir.DoubleType(), ir.IntType(32)
_VECTOR = ir.VectorType(_DOUBLE, LANES)
_ELEMENTS = {f"int{bits}": ir.IntType(bits) for bits in (8, 16, 32, 64)} | {
    "float32": ir.FloatType(),
    "float64": _DOUBLE,
}
_COMPARISONS = ("<", "<=", ">", ">=", "==")
_compiling = threading.Lock()


def _operator(whole: str, real: str | None = None) -> Callable[["Number", Any], "Number"]:
    def apply(self: "Number", other: Any) -> "Number":
        build, left, right = self.build, self.raw, self.like(other)
        is_real = isinstance(getattr(left.type, "element", left.type), ir.DoubleType)
        if whole in _COMPARISONS:
            return Number(build, (build.fcmp_ordered if is_real else build.icmp_signed)(whole, left, right))
        if is_real:
            return Number(build, getattr(build, str(real))(left, right, flags=["contract"]))
        return Number(build, getattr(build, whole)(left, right))

    return apply


class Number:
    """A 64-bit integer, a double, a truth value, or a vector. A comparison with NaN is false."""

    def __init__(self, build: Any, raw: Any) -> None:
        self.build, self.raw = build, raw

    __add__, __sub__, __mul__ = _operator("add", "fadd"), _operator("sub", "fsub"), _operator("mul", "fmul")
    __truediv__, __and__, __or__ = _operator("sdiv", "fdiv"), _operator("and_"), _operator("or_")
    __xor__, __rshift__ = _operator("xor"), _operator("lshr")
    __lt__, __le__, __gt__, __ge__, equals = map(_operator, _COMPARISONS)

    def __invert__(self) -> "Number":
        return Number(self.build, self.build.not_(self.raw))

    def __bool__(self) -> bool:
        raise TypeError("A value is not known until the loop runs. Use code.when.")

    def like(self, other: Any) -> Any:
        return other.raw if isinstance(other, Number) else ir.Constant(self.raw.type, other)

    def choose(self, if_true: "Number", if_false: Any) -> "Number":
        return Number(self.build, self.build.select(self.raw, if_true.raw, if_true.like(if_false)))

    def reciprocal(self) -> "Number":
        return Number(self.build, self.like(1.0)) / self

    def spread(self) -> "Number":
        """A double in every lane."""
        first = self.build.insert_element(_VECTOR(None), self.raw, _INDEX(0))
        return Number(self.build, self.build.shuffle_vector(first, first, ir.VectorType(_INDEX, LANES)(None)))


class Array:
    """A flat array. Its elements are read as 64-bit integers or doubles, whatever their size."""

    def __init__(self, build: Any, raw: Any) -> None:
        self._build, self._raw = build, raw

    def __add__(self, offset: Number | int) -> "Array":
        return Array(self._build, self._build.gep(self._raw, [_whole(offset)]))

    def __getitem__(self, at: Number | int) -> Number:
        build, value = self._build, self._build.load((self + at)._raw)
        is_whole = isinstance(value.type, ir.IntType)
        return Number(build, build.sext(value, _INTEGER) if is_whole else build.fpext(value, _DOUBLE))

    def __setitem__(self, at: Number | int, value: Number | int) -> None:
        build, raw, place = self._build, _whole(value), (self + at)._raw
        if isinstance(raw.type, ir.VectorType):
            build.store(raw, build.bitcast(place, _VECTOR.as_pointer()), align=1)
        else:
            build.store(build.trunc(raw, place.type.pointee), place)

    def vector(self, at: Number | int) -> Number:
        """LANES elements, as doubles."""
        build, element = self._build, self._raw.type.pointee
        value = build.load(build.bitcast((self + at)._raw, ir.VectorType(element, LANES).as_pointer()), align=1)
        return Number(build, (build.sitofp if isinstance(element, ir.IntType) else build.fpext)(value, _VECTOR))

    def doubles(self, at: Number) -> "Array":
        """The array whose address is an element of this one. See `addresses`."""
        return Array(self._build, self._build.inttoptr(self[at].raw, _DOUBLE.as_pointer()))

    def prefetch(self) -> None:
        """To the second cache, since the first can wait for few lines at once."""
        build, pointer = self._build, _ELEMENTS["int8"].as_pointer()
        kind = ir.FunctionType(ir.VoidType(), [pointer, _INDEX, _INDEX, _INDEX])
        function = build.module.declare_intrinsic("llvm.prefetch.p0", fnty=kind)
        build.call(function, [build.bitcast(self._raw, pointer), _INDEX(0), _INDEX(2), _INDEX(1)])


class Code:
    def __init__(self, build: Any) -> None:
        self._build = build
        self._ends: list[Any] = []

    def range(self, stop: Number | int, step: int = 1) -> Iterator[Number]:
        build, before = self._build, self._build.block
        head, body, end = (build.append_basic_block() for _ in range(3))
        build.branch(head)
        build.position_at_end(head)
        index = build.phi(_INTEGER)
        build.cbranch(build.icmp_signed("<", index, _whole(stop)), body, end)
        build.position_at_end(body)
        self._ends.append(end)
        yield Number(build, index)
        index.add_incoming(_INTEGER(0), before)
        index.add_incoming(build.add(index, _INTEGER(step)), build.block)
        build.branch(head)
        build.position_at_end(self._ends.pop())

    def when(self, condition: Number) -> AbstractContextManager[object]:
        return self._build.if_then(condition.raw)  # type: ignore[no-any-return]

    def leave(self) -> None:
        """As `break`."""
        self._build.branch(self._ends[-1])

    def give(self, value: Number) -> None:
        """As `return`, of an integer."""
        self._build.ret(value.raw)


def kernel(write: Callable[..., None]) -> Callable[..., int]:
    """It takes integers and contiguous arrays. Other threads run while it does."""

    @functools.wraps(write)
    def call(*arguments: Any) -> int:
        if not all(own.flags.c_contiguous for own in arguments if isinstance(own, np.ndarray)):
            raise Declined
        kinds = tuple(own.dtype.type if isinstance(own, np.ndarray) else None for own in arguments)
        with _compiling:
            _, function = _compiled(write, kinds)
        return int(function(*(own.ctypes.data if isinstance(own, np.ndarray) else own for own in arguments)))

    return call


_Width = TypeVar("_Width", int, Number)


def padded(width: _Width) -> _Width:
    """To whole vectors, inside a kernel or outside."""
    return (width + (LANES - 1)) & -LANES


def addresses(arrays: list[Any]) -> Any:
    """Of contiguous arrays of doubles, which the caller must keep."""
    return np.array([own.ctypes.data for own in arrays], np.int64)


def _whole(value: Number | int) -> Any:
    return value.raw if isinstance(value, Number) else _INTEGER(value)


@functools.cache
def _compiled(write: Callable[..., None], kinds: tuple[Any, ...]) -> tuple[object, Callable[..., int]]:
    """With the engine that owns the code."""
    module, types = ir.Module(), [_ELEMENTS[np.dtype(kind).name].as_pointer() if kind else _INTEGER for kind in kinds]
    function = ir.Function(module, ir.FunctionType(_INTEGER, types), "loop")
    build = ir.IRBuilder(function.append_basic_block())
    given = [(Array if kind else Number)(build, own) for kind, own in zip(kinds, function.args, strict=True)]
    write(Code(build), *given)
    build.ret(_INTEGER(-1))
    try:
        from llvmlite import binding

        binding.initialize_native_target()
        binding.initialize_native_asmprinter()
        target = binding.Target.from_triple(binding.get_process_triple())
        machine = target.create_target_machine(
            binding.get_host_cpu_name(), binding.get_host_cpu_features().flatten(), jit=True
        )
        binding.check_jit_execution()
        engine = binding.create_mcjit_compiler(binding.parse_assembly(str(module)), machine)
    except (ImportError, OSError, RuntimeError) as error:  # some systems let no process make code
        raise Declined from error
    engine.finalize_object()
    signature = ctypes.CFUNCTYPE(ctypes.c_int64, *(ctypes.c_void_p if kind else ctypes.c_int64 for kind in kinds))
    return engine, signature(engine.get_function_address("loop"))
