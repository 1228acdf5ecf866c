"""The entry points `minimize`, `evaluate` and `check`, and what they print."""
