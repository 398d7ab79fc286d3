"""Vector operations for `scan` that numba does not find by itself. LLVM fits them to the processor."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

WORD = 64
LANES = 8
# `multiply` scores this many queries against a panel of this many references, which fills the registers of AVX2.
STRIP, PANEL = 6, 16


def _rows(context: Any, builder: Any, signature: Any, arguments: Any, count: int) -> list[Any]:
    """The first arguments are pairs of a contiguous matrix and a row. Gives a pointer to each row."""
    pointers = []
    for place in range(0, 2 * count, 2):
        matrix = context.make_array(signature.args[place])(context, builder, arguments[place])
        width = builder.extract_value(matrix.shape, 1)
        pointers.append(builder.gep(matrix.data, [builder.mul(arguments[place + 1], width)]))
    return pointers


def _load(builder: Any, row: Any, start: Any, element: Any, count: int) -> Any:
    kind = ir.VectorType(element, count)
    return builder.load(builder.bitcast(builder.gep(row, [start]), kind.as_pointer()), align=1, typ=kind)


def _repeated(builder: Any, value: Any, count: int) -> Any:
    vector = builder.insert_element(ir.Constant(ir.VectorType(value.type, count), None), value, ir.IntType(32)(0))
    return builder.shuffle_vector(vector, vector, ir.Constant(ir.VectorType(ir.IntType(32), count), None))


@intrinsic
def multiply(_: Any, queries: Any, active: Any, panels: Any, panel: Any, tile: Any, row: Any, column: Any) -> Any:
    """Write the product of queries[active[row:][:STRIP]] and panels[panel] to the tile, from [row, column] on.

    BLAS would spend a third of its time on copying its operands into this layout, again for every leaf.
    """

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        left, chosen, right, out = (
            context.make_array(signature.args[place])(context, builder, arguments[place]) for place in (0, 1, 2, 4)
        )
        number, first, column, index = arguments[3], arguments[5], arguments[6], arguments[3].type
        width, element = builder.extract_value(left.shape, 1), left.data.type.pointee
        kind, places = ir.VectorType(element, PANEL), [builder.add(first, index(step)) for step in range(STRIP)]
        rows = [builder.mul(builder.load(builder.gep(chosen.data, [place])), width) for place in places]
        rows = [builder.gep(left.data, [start]) for start in rows]
        values = builder.gep(right.data, [builder.mul(builder.mul(number, width), index(PANEL))])
        totals = [cgutils.alloca_once_value(builder, ir.Constant(kind, None)) for _ in places]
        with cgutils.for_range(builder, width) as loop:
            z = _load(builder, values, builder.mul(loop.index, index(PANEL)), element, PANEL)
            for query, total in zip(rows, totals, strict=True):
                q = _repeated(builder, builder.load(builder.gep(query, [loop.index])), PANEL)
                product = builder.fmul(q, z, flags=["contract"])
                builder.store(builder.fadd(builder.load(total), product, flags=["contract"]), total)
        for place, total in zip(places, totals, strict=True):
            start = builder.add(builder.mul(place, builder.extract_value(out.shape, 1)), column)
            builder.store(
                builder.load(total), builder.bitcast(builder.gep(out.data, [start]), kind.as_pointer()), align=1
            )
        return context.get_dummy_value()

    return types.void(queries, active, panels, types.intp, tile, types.intp, types.intp), build


@intrinsic
def at_most(_: Any, scores: Any, row: Any, start: Any, cutoff: Any) -> Any:
    """A word whose bit j says that scores[row, start + j] ≤ cutoff."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (pointer,), limit = _rows(context, builder, signature, arguments, 1), arguments[3]
        values = _load(builder, pointer, arguments[2], limit.type, WORD)
        return builder.bitcast(builder.fcmp_ordered("<=", values, _repeated(builder, limit, WORD)), ir.IntType(WORD))

    return types.uint64(scores, types.intp, types.intp, scores.dtype), build


@intrinsic
def count_bits(_: Any, word: Any) -> Any:
    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        return builder.ctpop(arguments[0])

    return types.int64(types.uint64), build


@intrinsic
def lane_sum(_: Any, queries: Any, query: Any, references: Any, row: Any, weights: Any, zero: Any, steps: Any) -> Any:
    """Σ w(z − q)² over the first 8·steps features, in eight lanes that are then added in pairs, as NumPy adds."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        pointers, double = _rows(context, builder, signature, arguments, 3), ir.DoubleType()
        total = cgutils.alloca_once_value(builder, ir.Constant(ir.VectorType(double, LANES), None))
        with cgutils.for_range(builder, arguments[6]) as loop:
            start = builder.mul(loop.index, loop.index.type(LANES))
            q, z, w = (_load(builder, pointer, start, double, LANES) for pointer in pointers)
            difference = builder.fsub(z, q)
            builder.store(
                builder.fadd(builder.load(total), builder.fmul(builder.fmul(difference, difference), w)), total
            )
        sums = [builder.extract_element(builder.load(total), ir.IntType(32)(lane)) for lane in range(LANES)]
        while len(sums) > 1:
            sums = list(map(builder.fadd, sums[::2], sums[1::2]))
        return sums[0]

    return types.float64(queries, types.intp, references, types.intp, weights, types.intp, types.intp), build


@intrinsic
def prefetch(_: Any, matrix: Any, row: Any, column: Any) -> Any:
    """Start to bring matrix[row, column] into the cache."""

    def build(context: Any, builder: Any, signature: Any, arguments: Any) -> Any:
        (pointer,), flag = _rows(context, builder, signature, arguments, 1), ir.IntType(32)
        address = builder.bitcast(builder.gep(pointer, [arguments[2]]), cgutils.voidptr_t)
        kind = ir.FunctionType(ir.VoidType(), [address.type, flag, flag, flag])
        function = cgutils.get_or_insert_function(builder.module, kind, "llvm.prefetch.p0")
        builder.call(function, [address, flag(0), flag(3), flag(1)])  # to read, for all levels, as data
        return context.get_dummy_value()

    return types.void(matrix, types.intp, types.intp), build
