"""The controls of a level: their parts, inner products, bounds and penalties."""
