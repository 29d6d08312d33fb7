"""The loop of `network.sweep` with LLVM vectors. Only this module uses llvmlite.

numba does not vectorise a loop over a few columns, so eight of them are loaded as one LLVM vector,
which works on any processor. Eight columns then take about twice as long as one. If this module
cannot be imported or compiled, `network` uses a plain loop.
"""

from typing import Any

import numpy as np
from llvmlite import ir
from numba import extending, types

from msm_revfix.linalg.network import LANES
from msm_revfix.runtime.compiled import compiled

intrinsic: Any = extending.intrinsic  # its annotations describe the builder, not the call


@compiled()
def vector_sweep(triangle: tuple, x: np.ndarray, centre: float, rest: tuple) -> None:
    (starts, columns, values, backward), (base, weight, scale, out) = triangle, rest
    n, one = len(x), np.uint64(1)
    width = 1 if x.ndim == 1 else x.size // n
    for step in range(n):
        row = n - 1 - step if backward else step
        for lane in range(0, width, LANES):
            here = row * width + lane
            own = _times(centre, _load(x, here)) if centre else _zero(x)
            even, odd = _times(weight[row], _load(base, here)), _zero(x)
            entry, stop = starts[step], starts[step + 1]
            while entry + one < stop:  # two sums, so that neither waits for the other
                even = _add(even, values[entry], _load(x, columns[entry] * width + lane), own)
                entry += one
                odd = _add(odd, values[entry], _load(x, columns[entry] * width + lane), own)
                entry += one
            if entry < stop:
                even = _add(even, values[entry], _load(x, columns[entry] * width + lane), own)
            _store(out, here, _times(scale[row], _add(even, 1.0, odd, _zero(x))))


class _Lanes(types.Type):
    def __init__(self) -> None:
        super().__init__("Lanes")


@extending.register_model(_Lanes)
class _LanesModel(extending.models.PrimitiveModel):
    def __init__(self, manager: Any, kind: Any) -> None:
        super().__init__(manager, kind, ir.VectorType(ir.DoubleType(), LANES))


def _unit(array: Any) -> Any:
    """What one load takes from an array of this type. Any but a C-ordered one fails to compile."""
    if array.layout != "C" or array.dtype != types.float64:
        raise TypeError(f"sweep needs C-ordered float64 arrays, got {array}.")
    return types.float64 if array.ndim == 1 else _Lanes()


def _address(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
    kind = signature.args[0]
    data = context.make_array(kind)(context, builder, arguments[0]).data
    unit = context.get_value_type(_unit(kind))
    return builder.bitcast(builder.gep(data, [arguments[1]]), unit.as_pointer())


def _product(builder: Any, factor: Any, value: Any) -> Any:
    if isinstance(value.type, ir.VectorType):
        first = builder.insert_element(value.type(None), factor, ir.IntType(32)(0))
        factor = builder.shuffle_vector(first, first, ir.VectorType(ir.IntType(32), LANES)(None))
    return builder.fmul(factor, value, flags=["contract"])


@intrinsic
def _zero(_: Any, array: Any) -> Any:
    return _unit(array)(array), lambda context, *_: context.get_value_type(_unit(array))(None)


@intrinsic
def _load(_: Any, array: Any, place: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.load(_address(context, builder, signature, arguments), align=8)

    return _unit(array)(array, types.intp), build


@intrinsic
def _store(_: Any, array: Any, place: Any, value: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> None:
        builder.store(arguments[2], _address(context, builder, signature, arguments), align=8)

    return types.void(array, types.intp, value), build


@intrinsic
def _times(_: Any, factor: Any, value: Any) -> Any:
    return value(types.float64, value), lambda _, builder, __, given: _product(builder, *given)


@intrinsic
def _add(_: Any, total: Any, factor: Any, value: Any, own: Any) -> Any:
    """`total + factor (value - own)`."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        total, factor, value, own = arguments
        term = _product(builder, factor, builder.fsub(value, own))
        return builder.fadd(total, term, flags=["contract"])

    return total(total, types.float64, value, own), build
