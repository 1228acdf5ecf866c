"""Minimizing one fixed objective: the MG/OPT cycle, its smoothers, and the line search that guards them."""
