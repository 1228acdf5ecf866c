"""The minimization on one set of samples: MG/OPT, with L-BFGS and SQP on each level."""
