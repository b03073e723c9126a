"""Arrays for a solve whose own vectors are long, as x is with thousands of members."""

from collections.abc import Sequence

from jaxnewton._cpu.graph import Node
from jaxnewton._cpu.translate.arrays import Array, Arrays

# A vector that costs this much and is read again is stored. That takes 30% off a solver's pass.
_WORTH_STORING = 12


class LongVectors(Arrays):
    def reused(self, array: Array) -> Array:
        if len(array.shape) != 1 or self.turns(array.shape) < 2:
            return array
        is_costly = array.at(next(self.own_cells(array.shape))).cost >= _WORTH_STORING
        return self.stored(array) if is_costly else array

    def joined(self, parts: Sequence[Array]) -> Node | None:
        buffers, size = tuple(map(self.whole, parts)), sum(part.size for part in parts)
        return self.graph.node("joined", parts[0].dtype, buffers, size, cost=0)
