"""This module puts candidates side by side in a SIMD vector, so that a kernel for one serves many at the same speed.

Each candidate has one lane of the vector. LLVM vectorises a loop over candidates only if all the loops within it
unroll, which would need a kernel compiled for each system. So the vector is a Numba type here, with the operators of a
number. It names no instruction set, and LLVM cuts it into the registers that the CPU has.

Python code arranges its arrays with `pack`, and a kernel reads them through `view`. Numba's cache does not watch this
file, so after an edit delete the __pycache__ beside it.
"""

import math
import operator
from collections.abc import Callable
from typing import Any

import numpy as np
from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic, lower_builtin, models, register_model, type_callable
from numba.np.arrayobj import populate_array

from qdot_lightning.physics.jit import inlined

# A cache line has so many bytes. The width of a vector is a multiple of it.
CACHE_LINE = 64


def blank(shape: tuple[int, ...], dtype: Any, width: int) -> np.ndarray:
    """Return zeros of the shape (*shape, lanes), whose lanes fill `width` bytes and begin on a cache line."""
    size = math.prod(shape) * width
    raw = np.zeros(size + CACHE_LINE, dtype=np.uint8)
    start = -raw.__array_interface__["data"][0] % CACHE_LINE
    return raw[start : start + size].view(dtype).reshape(*shape, width // np.dtype(dtype).itemsize)


def pack(rows: np.ndarray, n: int, dtype: Any, width: int) -> np.ndarray:
    """Rearrange the arrays of n candidates from (n, ...) to (groups, ..., lanes), with `width` bytes in a group.

    A single row stands for all candidates. The last candidate fills any spare lanes.
    """
    lanes = width // np.dtype(dtype).itemsize
    packed = blank((-(-n // lanes), *rows.shape[1:]), dtype, width)
    if len(rows) == 1:
        packed[...] = rows[..., None]
    else:
        chosen = np.minimum(np.arange(len(packed) * lanes), n - 1).reshape(-1, lanes)
        packed[...] = rows[chosen].transpose(0, *range(2, rows.ndim + 1), 1)
    return packed


def unpack(packed: np.ndarray, n: int) -> np.ndarray:
    """Undo `pack`, and return the arrays of the n candidates with the shape (n, ...)."""
    rows = packed.transpose(0, -1, *range(1, packed.ndim - 1))
    return rows.reshape(len(packed) * packed.shape[-1], *packed.shape[1:-1])[:n]


class Lanes(types.Type):
    """`Lanes` is the Numba type of a vector of `count` floats."""

    def __init__(self, dtype: Any, count: int) -> None:
        self.dtype, self.count = dtype, count
        super().__init__(name=f"Lanes_{dtype}_{count}")


@register_model(Lanes)
class _LanesModel(models.PrimitiveModel):
    """This model tells Numba to hold `Lanes` in an LLVM vector."""

    def __init__(self, manager: Any, lanes: Lanes) -> None:
        super().__init__(
            manager, lanes, ir.VectorType(manager.lookup(lanes.dtype).get_value_type(), lanes.count)
        )


@intrinsic(prefer_literal=True)
def view(_: Any, packed: Any, shape: Any, width: Any) -> Any:
    """Within a kernel, view one group of a packed array as an array of vectors with this `shape`.

    Sizes in `shape` that are compile-time constants stay so. `width` is a constant number of bytes, or a tuple with an
    entry for each cache line.
    """
    n_bytes = len(width) * CACHE_LINE if isinstance(width, types.BaseTuple) else width.literal_value
    lanes = Lanes(packed.dtype, n_bytes * 8 // packed.dtype.bitwidth)
    result = types.Array(lanes, len(shape), "C", aligned=False)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data = context.make_array(packed)(context, builder, values[0]).data
        given = zip(cgutils.unpack_tuple(builder, values[1]), shape, strict=True)
        sizes = [context.cast(builder, size, kind, types.intp) for size, kind in given]
        strides = [context.get_constant(types.intp, n_bytes)]
        for size in sizes[:0:-1]:
            strides.insert(0, builder.mul(strides[0], size))
        array = context.make_array(result)(context, builder)
        pointer = builder.bitcast(data, array.data.type)
        populate_array(array, data=pointer, shape=sizes, strides=strides, itemsize=strides[-1], meminfo=None)
        return array._getvalue()

    return result(packed, shape, width), build


def _as_vector(context: Any, builder: Any, value: Any, kind: Any, lanes: Lanes) -> Any:
    """Emit code that copies a number into every lane. A vector is passed on as it is."""
    if isinstance(kind, Lanes):
        return value
    vector, index = ir.Constant(context.get_value_type(lanes), None), ir.IntType(32)
    first = builder.insert_element(vector, context.cast(builder, value, kind, lanes.dtype), index(0))
    return builder.shuffle_vector(first, vector, ir.Constant(ir.VectorType(index, lanes.count), None))


def _define(function: Callable[..., Any], emit: Callable[..., Any]) -> None:
    """Give `function` a meaning for two vectors, and for a vector and a number either way round."""

    def result(a: Any, b: Any) -> Any:
        return next((kind for kind in (a, b) if isinstance(kind, Lanes)), None)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        pairs = zip(values, signature.args, strict=True)
        return emit(builder, *(_as_vector(context, builder, *pair, signature.return_type) for pair in pairs))

    type_callable(function)(lambda context: result)
    for kinds in ((Lanes, Lanes), (Lanes, types.Number), (types.Number, Lanes)):
        lower_builtin(function, *kinds)(build)


def _arithmetic(instruction: str) -> Callable[..., Any]:
    """Return an emitter of this LLVM instruction, which may fuse a multiplication with an addition."""
    return lambda builder, a, b: getattr(builder, instruction)(a, b, flags=["contract"])


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    for _function in (getattr(operator, _name), getattr(operator, f"i{_name}")):
        _define(_function, _arithmetic(_instruction))
_define(max, lambda builder, a, b: builder.select(builder.fcmp_ordered(">", a, b), a, b))
_define(min, lambda builder, a, b: builder.select(builder.fcmp_ordered("<", a, b), a, b))


@intrinsic
def zero(_: Any, array: Any) -> Any:
    """Return a vector of zeros, of the type that `array` holds."""
    return array.dtype(array), lambda context, *_: ir.Constant(context.get_value_type(array.dtype), None)


@intrinsic
def first(_: Any, x: Any) -> Any:
    """Return the number in lane 0."""
    return x.dtype(x), lambda context, builder, _, values: builder.extract_element(
        values[0], ir.IntType(32)(0)
    )


def _integers(x: Lanes) -> tuple[Callable[[int], Any], Any]:
    """Return a maker of constant integer vectors with the same layout as `x`, and their LLVM type."""
    kind = ir.VectorType(ir.IntType(x.dtype.bitwidth), x.count)
    return lambda value: ir.Constant(kind, [value] * x.count), kind


@intrinsic
def binade(_: Any, x: Any) -> Any:
    """Return (2^−e, e) such that 2^e ≤ x < 2^(e+1), which rescales x with no division and no logarithm."""
    fraction, bias = (52, 1023) if x.dtype.bitwidth == 64 else (23, 127)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        constant, kind = _integers(x)
        biased = builder.lshr(builder.bitcast(values[0], kind), constant(fraction))
        scale = builder.shl(builder.sub(constant(2 * bias), biased), constant(fraction))
        exponent = builder.sitofp(builder.sub(biased, constant(bias)), values[0].type)
        return context.make_tuple(
            builder, signature.return_type, [builder.bitcast(scale, values[0].type), exponent]
        )

    return types.UniTuple(x, 2)(x), build


@intrinsic
def inverse_root(_: Any, x: Any) -> Any:
    """Return 1/√x.

    Halving the bits of the exponent gives a first guess within 4%. Newton's steps from there are quicker than a square
    root and a division.
    """
    magic, steps = (0x5FE6EB50C7B537A9, 4) if x.dtype.bitwidth == 64 else (0x5F375A86, 3)

    def build(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        constant, kind = _integers(x)
        times, minus = _arithmetic("fmul"), _arithmetic("fsub")
        half, three_halves = (ir.Constant(values[0].type, [value] * x.count) for value in (0.5, 1.5))
        halved = builder.lshr(builder.bitcast(values[0], kind), constant(1))
        y, half_x = (
            builder.bitcast(builder.sub(constant(magic), halved), half.type),
            times(builder, half, values[0]),
        )
        for _ in range(steps):
            y = times(builder, y, minus(builder, three_halves, times(builder, times(builder, half_x, y), y)))
        return y

    return x(x), build


@inlined
def decay(x: Any) -> Any:
    """Return exp(−x) for x ≥ 0, as the 64th power of a series. Beyond 35 it is exactly 0, never a slow denormal."""
    u = min(x * (1 / 64), 0.6)
    p = 1 - u * (1 - u * (1 / 2 - u * (1 / 6 - u * (1 / 24))))
    for _ in range(6):
        p *= p
    return max(p - 1e-15, 0)


@inlined
def tail(x: Any) -> Any:
    """Return the probability that a standard normal exceeds x ≥ 0, to 10⁻⁵ (Abramowitz and Stegun, 26.2.16)."""
    t = 1 / (1 + 0.33267 * x)
    return decay(0.5 * x * x) * t * (0.4361836 + t * (0.937298 * t - 0.1201676)) * (2 * np.pi) ** -0.5
