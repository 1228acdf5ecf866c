"""The objectives that a cycle minimizes on each level: the samples, and cheaper stand-ins for them."""
