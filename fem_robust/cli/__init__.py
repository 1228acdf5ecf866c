"""The command line."""

from fem_robust.cli.commands import main

__all__ = ["main"]
