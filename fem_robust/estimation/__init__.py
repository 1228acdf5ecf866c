"""Sample designs, sample sets, and the multilevel sum with its errors and risk measures."""
