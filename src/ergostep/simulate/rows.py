"""Moving lanes between a kernel and its arrays, each row of which holds one value a replica."""

from typing import Any

from llvmlite import ir
from numba import types
from numba.core import cgutils
from numba.extending import intrinsic

from ergostep.simulate import vector
from ergostep.simulate.lanes import Lanes
from ergostep.simulate.streams import NOISES, Xoshiro
from ergostep.simulate.vector import INTEGER, Vec

# Lanes drawn together. Fewer leave the processor waiting, and more spill its registers.
_DRAW_WIDTH = 32


def row_access(width: int) -> tuple[Any, Any, Any]:
    """`load(array, row)`, `store(array, row, lanes)` and `splat(scalar)` for this width."""

    @intrinsic
    def load(typing: Any, array: Any, row: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return vector.load(builder, args[0], builder.mul(args[1], INTEGER(width)), width).value

        return Lanes(width)(array, types.int64), lower

    @intrinsic
    def store(typing: Any, array: Any, row: Any, lanes: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
            vector.store(args[0], builder.mul(args[1], INTEGER(width)), Vec(builder, args[2]))

        return types.void(array, types.int64, Lanes(width)), lower

    @intrinsic
    def splat(typing: Any, scalar: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> Any:
            return Vec.splat(builder, args[0], width).value

        return Lanes(width)(types.float64), lower

    return load, store, splat


def noise_source(noise: str, width: int) -> Any:
    """`draw(streams, array, first, count)`, which fills `count` rows from row `first`.

    Variates come in batches, so up to 15 further rows are overwritten.
    """
    group = min(width, _DRAW_WIDTH)

    @intrinsic
    def draw(typing: Any, streams: Any, array: Any, first: Any, count: Any) -> Any:
        def lower(context: Any, builder: Any, signature: Any, args: Any) -> None:
            words, out = args[:2]
            end = builder.add(args[2], args[3])
            state = [cgutils.alloca_once(builder, ir.VectorType(INTEGER, group)) for _ in range(4)]
            row = cgutils.alloca_once(builder, INTEGER)
            lanes = cgutils.for_range_slice(builder, INTEGER(0), INTEGER(width), INTEGER(group))
            with lanes as (lane, _):
                places = [builder.add(lane, INTEGER(i * width)) for i in range(4)]
                for slot, place in zip(state, places, strict=True):
                    builder.store(vector.load(builder, words, place, group).value, slot)
                builder.store(args[2], row)
                again, done = builder.append_basic_block(), builder.append_basic_block()
                builder.branch(again)
                builder.position_at_end(again)
                generator = Xoshiro([Vec(builder, builder.load(slot)) for slot in state])
                index = builder.load(row)
                for variate in NOISES[noise](generator):
                    vector.store(
                        out, builder.add(builder.mul(index, INTEGER(width)), lane), variate
                    )
                    index = builder.add(index, INTEGER(1))
                for slot, word in zip(state, generator.state, strict=True):
                    builder.store(word.value, slot)
                builder.store(index, row)
                builder.cbranch(builder.icmp_signed("<", index, end), again, done)
                builder.position_at_end(done)
                for place, word in zip(places, generator.state, strict=True):
                    vector.store(words, place, word)

        return types.void(streams, array, types.int64, types.int64), lower

    return draw
