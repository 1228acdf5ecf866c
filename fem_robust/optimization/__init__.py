"""The optimizer. docs/method.md has it on one page."""
