"""The state and its adjoint for a batch: linear systems, Newton's method and time stepping."""
