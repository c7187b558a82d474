"""The `mesa-jax` command: flags and printing only, in one file for each subcommand."""

from mesa_jax.cli.app import main

__all__ = ["main"]
