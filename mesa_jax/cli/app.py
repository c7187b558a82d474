"""The entry point: it runs a subcommand under the shared settings, and turns its outcome into an exit status."""

import contextlib
import gc
import importlib
import os
import sys
import warnings
from collections.abc import Iterator, Sequence
from typing import Annotated

import typer
from jax.experimental.compilation_cache import compilation_cache

from mesa_jax import __version__
from mesa_jax._checks import InputError
from mesa_jax._kernels.devices import is_out_of_memory
from mesa_jax._settings import jax_settings
from mesa_jax.analysis import cache
from mesa_jax.cli.messages import describe, describe_fault, say, show_warning, tolerant_console

_COMMANDS = ("estimate", "track", "simulate", "calibrate", "study", "paper", "bench")
_FAULT = 1
_BAD_INPUT = 2
_INTERRUPTED = 130
# Anything quicker than this is compiled again about as fast as it is read back.
_MIN_CACHED_COMPILE_SECONDS = 0.1


def main(arguments: Sequence[str] | None = None) -> int:
    """Run `mesa-jax` with these arguments (by default the process's own) and return its exit status."""
    if arguments is None:  # JAX's modules last as long as the process, so the collector need not visit them again.
        gc.freeze()
    with warnings.catch_warnings(), tolerant_console():
        warnings.simplefilter("default", UserWarning)
        warnings.showwarning = show_warning
        status = _run(sys.argv[1:] if arguments is None else list(arguments))
    if status == _INTERRUPTED:
        say("Interrupted.")
        if arguments is None:  # An ordinary exit would wait for XLA's threads, or crash under them.
            sys.stdout.flush()
            os._exit(status)
    return status


def _run(arguments: list[str]) -> int:
    try:
        typer.main.get_command(_application(arguments)).main(arguments or ["--help"], prog_name="mesa-jax")
    except SystemExit as stop:
        return int(stop.code or 0)
    except KeyboardInterrupt:
        return _INTERRUPTED
    except Exception as error:
        if isinstance(error, InputError | OSError | ModuleNotFoundError) or is_out_of_memory(error):
            say(f"Error: {describe(error)}")
            return _BAD_INPUT
        say(describe_fault(error))
        return _FAULT
    return 0


def _application(arguments: list[str]) -> typer.Typer:
    """Return the commands. When the arguments name one, the others are not imported."""
    application = typer.Typer(
        add_completion=False, rich_markup_mode=None, context_settings={"help_option_names": ["-h", "--help"]}
    )
    application.callback()(_before_any_command)
    first = arguments[0] if arguments else ""
    for name in [first] if first in _COMMANDS else [] if first == "--version" else _COMMANDS:
        application.command(name)(getattr(importlib.import_module(f"mesa_jax.cli.{name}"), name))
    return application


def _print_version(is_given: bool) -> None:
    if is_given:
        print(f"mesa-jax {__version__}")
        raise typer.Exit


def _before_any_command(
    context: typer.Context,
    version: Annotated[
        bool, typer.Option("--version", callback=_print_version, is_eager=True, help="Print the version and exit.")
    ] = False,
) -> None:
    """Maximum-likelihood direction finding for sensor arrays.

    Compiled programs are cached in your user cache folder. Set MESA_JAX_CACHE_DIR to another folder, or to 'off'.
    """
    context.with_resource(command_settings())


@contextlib.contextmanager
def command_settings() -> Iterator[None]:
    """Turn on double precision and JAX's compilation cache, on every thread, until the command ends."""
    with cache.in_use() as folder:
        settings: dict[str, object] = {
            "jax_enable_x64": True,
            "jax_compilation_cache_dir": None if folder is None else str(folder),
            "jax_persistent_cache_min_compile_time_secs": _MIN_CACHED_COMPILE_SECONDS,
        }
        compilation_cache.reset_cache()
        try:
            with jax_settings(settings):
                yield
        finally:
            compilation_cache.reset_cache()
