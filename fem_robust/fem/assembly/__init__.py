"""From UFL forms to numbers for a batch: symbolic analysis, compilation and kernels."""
