"""Sample sets, multilevel estimators, risk measures, and the sharing of work over MPI."""
