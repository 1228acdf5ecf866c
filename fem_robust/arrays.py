"""The types of the arrays that all folders exchange."""

from typing import TYPE_CHECKING, TypeAlias

import numpy as np
from numpy.typing import NDArray

Array = NDArray[np.float64]
Indices = NDArray[np.signedinteger]

if TYPE_CHECKING:
    import scipy.sparse as sp

    Matrix: TypeAlias = sp.sparray | sp.spmatrix | NDArray[np.float64]


def split_mix(
    places: NDArray[np.integer], values: NDArray[np.unsignedinteger] | int = 0
) -> NDArray[np.uint64]:
    """A hash of each value at its place: SplitMix64 (Steele, Lea and Flood, 2014), without its last shift."""
    bits = places.astype(np.uint64) * np.uint64(0x9E3779B97F4A7C15) + values
    for shift, factor in ((30, 0xBF58476D1CE4E5B9), (27, 0x94D049BB133111EB)):
        bits = (bits ^ bits >> np.uint64(shift)) * np.uint64(factor)
    return bits
