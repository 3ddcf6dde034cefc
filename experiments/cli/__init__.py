"""The `tmdbench` command: its subcommands, their options, and what they show."""

from experiments.cli.exits import main

__all__ = ["main"]
