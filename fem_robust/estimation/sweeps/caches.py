"""What a rank keeps of its batches between two sweeps. No result depends on it."""

from collections.abc import Hashable

import numpy as np

from fem_robust.estimation.sweeps.simulator import Response

# The bytes that a rank spends on keeping batches, and their factorizations, between gradients.
CACHE_BYTES = 400e6

Inputs = tuple[object, object]


class InputCache:
    """The random inputs of batches that come back at other controls, with whatever factors they hold."""

    def __init__(self, levels: int) -> None:
        self._kept: dict[Hashable, Inputs] = {}
        self._room = [CACHE_BYTES / levels] * levels

    def get(self, batch: Hashable) -> Inputs | None:
        """The fine and the coarse member, if they were kept."""
        return self._kept.get(batch)

    def offer(self, batch: Hashable, level: int, inputs: Inputs) -> None:
        """Keep the members if they tell their size, and their level has room."""
        size = sum(getattr(member, "nbytes", np.inf) for member in inputs if member is not None)
        if size <= self._room[level]:
            self._room[level] -= size
            self._kept[batch] = inputs


class ResponseCache:
    """Solved batches at one control, for a risk measure that reads each sample twice."""

    def __init__(self) -> None:
        self._kept: dict[tuple[Hashable, int], Response] = {}
        self._room = CACHE_BYTES / 2

    def get(self, batch: Hashable, level: int) -> Response | None:
        """A member of a batch, if it was kept."""
        return self._kept.get((batch, level))

    def offer(self, batch: Hashable, level: int, response: Response, control_size: int) -> Response:
        """If there is room, keep a response with its adjoints solved. Returns the one to use."""
        count, quantities = response.quantities.shape
        size = 8 * count * quantities * control_size + (
            0 if response.states is None else response.states.nbytes
        )
        if size > self._room:
            return response
        self._room -= size
        derivatives = [response.derivatives(quantity, None) for quantity in range(quantities)]
        finished = Response(
            response.quantities, lambda quantity, sources: derivatives[quantity], response.states
        )
        self._kept[batch, level] = finished
        return finished
