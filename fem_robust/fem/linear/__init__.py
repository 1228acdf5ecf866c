"""The linear systems of a batch: fields and their scales, the choice of solvers, checked solves."""
