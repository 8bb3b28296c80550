"""Eight or sixteen floats as one numba value, with ordinary arithmetic.

LLVM does not vectorise short or recurrent loops by itself, so the kernels say where the lanes
are. It lowers these vectors to whatever the processor has. Indices are flat and unchecked.
"""

import operator
from collections.abc import Callable, Sequence
from typing import Any

from llvmlite import ir
from numba.core import cgutils, types
from numba.core.typing.templates import AbstractTemplate, infer_global
from numba.extending import intrinsic, lower_builtin, models, register_model

WIDTH, WIDE = 8, 16
Lanes = Any  # what annotations call a value of LanesType
INDEX = ir.IntType(32)


class LanesType(types.Type):
    def __init__(self, dtype: Any, width: int = WIDTH) -> None:
        self.dtype, self.width = dtype, width
        super().__init__(name=f"Lanes({dtype}, {width})")


@register_model(LanesType)
class _LanesModel(models.PrimitiveModel):
    def __init__(self, manager: Any, lanes: LanesType) -> None:
        element = manager.lookup(lanes.dtype).get_value_type()
        super().__init__(manager, lanes, ir.VectorType(element, lanes.width))


def emit_shuffle(builder: Any, vector: Any, order: Sequence[int], second: Any = None) -> Any:
    """Lanes picked from `vector`, and from `second` by indices of WIDTH and up."""
    mask = ir.Constant(ir.VectorType(INDEX, len(order)), list(order))
    return builder.shuffle_vector(vector, vector if second is None else second, mask)


def emit_address(
    context: Any, builder: Any, array_type: Any, array: Any, index: Any, width: int = WIDTH
) -> Any:
    data = context.make_array(array_type)(context, builder, array).data
    vector = context.get_value_type(LanesType(array_type.dtype, width))
    return builder.bitcast(builder.gep(data, [index]), vector.as_pointer())


def _emit_lanes(context: Any, builder: Any, value: Any, kind: Any, lanes: LanesType) -> Any:
    if isinstance(kind, LanesType):
        return value
    empty = ir.Constant(context.get_value_type(lanes), None)
    scalar = context.cast(builder, value, kind, lanes.dtype)
    return emit_shuffle(builder, builder.insert_element(empty, scalar, INDEX(0)), [0] * lanes.width)


def _first_lanes(*kinds: Any) -> LanesType | None:
    return next((kind for kind in kinds if isinstance(kind, LanesType)), None)


def _align_stack(function: Any) -> None:
    """Lanes spill to the stack, where they would stall on any line or page that they straddled."""
    function.attributes.alignstack = 64
    function.attributes.add("nounwind")  # llvmlite drops an alignment that stands alone


def _lanewise(emit: Callable[..., Any]) -> Callable[..., Any]:
    """Code generator that spreads scalar arguments over the lanes, then calls `emit`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        _align_stack(builder.function)
        pairs = zip(values, signature.args, strict=True)
        lanes = signature.return_type
        return emit(builder, *(_emit_lanes(context, builder, *pair, lanes) for pair in pairs))

    return generate


def _define_operator(function: Any, instruction: str) -> None:
    @infer_global(function)
    class Typing(AbstractTemplate):
        # Naming a target puts this ahead of numba's many rules, each of which is slow to fail.
        metadata = {"target": "cpu"}  # noqa: RUF012

        def generic(self, kinds: Any, keywords: Any) -> Any:
            lanes = _first_lanes(*kinds)
            return None if lanes is None else lanes(*kinds)

    generate = _lanewise(
        lambda builder, x, y: getattr(builder, instruction)(x, y, flags=("contract",))
    )
    for kinds in (LanesType, LanesType), (LanesType, types.Number), (types.Number, LanesType):
        lower_builtin(function, *kinds)(generate)


for _name, _instruction in {"add": "fadd", "sub": "fsub", "mul": "fmul", "truediv": "fdiv"}.items():
    _define_operator(getattr(operator, _name), _instruction)
    _define_operator(getattr(operator, "i" + _name), _instruction)


def _memory_access(width: int) -> tuple[Any, Any]:
    @intrinsic
    def load(typing: Any, array: Any, index: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            address = emit_address(context, builder, array, values[0], values[1], width)
            return builder.load(address, align=1)

        return LanesType(array.dtype, width)(array, types.intp), generate

    @intrinsic
    def store(typing: Any, array: Any, index: Any, value: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
            lanes = _emit_lanes(context, builder, values[2], value, LanesType(array.dtype, width))
            address = emit_address(context, builder, array, values[0], values[1], width)
            builder.store(lanes, address, align=1)

        return types.void(array, types.intp, value), generate

    return load, store


(load, store), (load_wide, store_wide) = _memory_access(WIDTH), _memory_access(WIDE)


def _emit_in_row(context: Any, builder: Any, table: Any, values: Any) -> Any:
    width = builder.extract_value(context.make_array(table)(context, builder, values[0]).shape, 1)
    index = builder.add(builder.mul(values[1], width), values[2])
    return emit_address(context, builder, table, values[0], index)


# As helpers, these two would be compiled again for every constant row.
@intrinsic
def get(typing: Any, table: Any, row: Any, k: Any) -> Any:
    """`table[row, k : k + WIDTH]`."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.load(_emit_in_row(context, builder, table, values), align=1)

    return LanesType(table.dtype)(table, types.intp, types.intp), generate


@intrinsic
def put(typing: Any, table: Any, row: Any, k: Any, lanes: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> None:
        builder.store(values[3], _emit_in_row(context, builder, table, values), align=1)

    return types.void(table, types.intp, types.intp, lanes), generate


@intrinsic
def spread(typing: Any, value: Any) -> Any:
    """One float in every lane."""
    return LanesType(value)(value), _lanewise(lambda builder, lanes: lanes)


@intrinsic
def if_less(typing: Any, x: Any, y: Any, then: Any, otherwise: Any) -> Any:
    """`then if x < y else otherwise`, lane by lane."""

    def emit(builder: Any, x: Any, y: Any, then: Any, otherwise: Any) -> Any:
        return builder.select(builder.fcmp_ordered("<", x, y), then, otherwise)

    lanes: Any = _first_lanes(x, y)
    return lanes(x, y, then, otherwise), _lanewise(emit)


@intrinsic
def tagged(typing: Any, score: Any, tag: Any) -> Any:
    """A float32 score with `tag` written into its last four bits."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        whole = LanesType(types.int32, score.width)
        kind = context.get_value_type(whole)
        bits = builder.bitcast(values[0], kind)
        bits = builder.and_(bits, ir.Constant(kind, [-16] * score.width))
        bits = builder.or_(bits, _emit_lanes(context, builder, values[1], tag, whole))
        return builder.bitcast(bits, values[0].type)

    return score(score, tag), generate


def _emit_greater(builder: Any, x: Any, y: Any) -> Any:
    return builder.select(builder.fcmp_ordered(">", x, y), x, y)


@intrinsic
def greater(typing: Any, x: Any, y: Any) -> Any:
    """The greater in each lane, or y where x is NaN."""
    lanes: Any = _first_lanes(x, y)
    return lanes(x, y), _lanewise(_emit_greater)


@intrinsic
def better(typing: Any, x: Any, y: Any) -> Any:
    """The greater of two tagged scores, neither NaN. `greater` would take two instructions."""

    def emit(builder: Any, x: Any, y: Any) -> Any:
        kind, symbol = ir.FunctionType(x.type, [x.type] * 2), f"llvm.maxnum.v{x.type.count}f32"
        maximum = cgutils.get_or_insert_function(builder.module, kind, symbol)
        return builder.call(maximum, [x, y], fastmath=("nnan", "nsz"))

    return x(x, y), _lanewise(emit)


@intrinsic
def by_tag(typing: Any, scores: Any, digits: Any) -> Any:
    """For the tag k that `tagged` wrote, the k-th octal digit of `digits`, as a float."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        def lanes(value: int) -> Any:
            return ir.Constant(kind, [value] * scores.width)

        kind = ir.VectorType(INDEX, scores.width)
        tags = builder.and_(builder.bitcast(values[0], kind), lanes(15))
        shifts = builder.and_(builder.mul(tags, lanes(3)), lanes(31))
        whole = LanesType(types.int32, scores.width)
        every = _emit_lanes(context, builder, values[1], digits, whole)
        return builder.sitofp(builder.and_(builder.lshr(every, shifts), lanes(7)), values[0].type)

    return scores(scores, digits), generate


@intrinsic
def pick(typing: Any, array: Any, indices: Any) -> Any:
    """`array[indices]`, lane by lane. The indices are whole floats of the array's own type."""

    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        data, width = context.make_array(array)(context, builder, values[0]).data, indices.width
        whole = builder.fptosi(values[1], ir.VectorType(INDEX, width))
        size = array.dtype.bitwidth // 8
        pointers = builder.gep(data, [whole], source_etype=values[1].type.element)
        pointers.type = ir.VectorType(data.type, width)  # llvmlite expects one pointer
        every = ir.Constant(ir.VectorType(ir.IntType(1), width), [1] * width)
        arguments = pointers, INDEX(size), every, values[1]
        kind = ir.FunctionType(values[1].type, [argument.type for argument in arguments])
        symbol = f"llvm.masked.gather.v{width}f{8 * size}.v{width}p0"
        return builder.call(cgutils.get_or_insert_function(builder.module, kind, symbol), arguments)

    return indices(array, indices), generate


def _llvm_function(name: str) -> Any:
    @intrinsic
    def function(typing: Any, x: Any) -> Any:
        def emit(builder: Any, lanes: Any) -> Any:
            kind = ir.FunctionType(lanes.type, [lanes.type])
            symbol = f"llvm.{name}.v{x.width}f{x.dtype.bitwidth}"
            declared = cgutils.get_or_insert_function(builder.module, kind, symbol)
            return builder.call(declared, [lanes])

        return x(x), _lanewise(emit)

    return function


rint, floor, sqrt, absolute, log = map(_llvm_function, ("rint", "floor", "sqrt", "fabs", "log"))


def _conversion(dtype: Any, instruction: str) -> Any:
    @intrinsic
    def convert(typing: Any, x: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            kind = context.get_value_type(signature.return_type)
            return getattr(builder, instruction)(values[0], kind)

        return LanesType(dtype, x.width)(x), generate

    return convert


as_single, as_double = _conversion(types.float32, "fptrunc"), _conversion(types.float64, "fpext")


def _reduction(combine: Callable[..., Any]) -> Any:
    @intrinsic
    def reduce(typing: Any, x: Any) -> Any:
        def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
            lanes = values[0]
            for distance in (8, 4, 2, 1)[x.width < WIDE :]:
                partners = [lane ^ distance for lane in range(x.width)]
                lanes = combine(builder, lanes, emit_shuffle(builder, lanes, partners))
            return builder.extract_element(lanes, INDEX(0))

        return x.dtype(x), generate

    return reduce


total, highest = _reduction(lambda builder, x, y: builder.fadd(x, y)), _reduction(_emit_greater)


@intrinsic
def first_lane(typing: Any, x: Any) -> Any:
    def generate(context: Any, builder: Any, signature: Any, values: Any) -> Any:
        return builder.extract_element(values[0], INDEX(0))

    return x.dtype(x), generate
