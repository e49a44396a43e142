"""Gathers the commands, and turns errors into one line each."""

import sys
import warnings
from typing import Annotated, Any

import typer

from gpurandla import __version__
from gpurandla.cli import commands
from gpurandla.cli.demo import demo
from gpurandla.cli.info import info
from gpurandla.cli.output import complain, show_warning
from gpurandla.cli.selftest import selftest

app = typer.Typer(add_completion=False, pretty_exceptions_enable=False)


def _print_version(asked: bool) -> None:
    if asked:
        print(f"gpurandla {__version__}")
        raise typer.Exit


_VERSION = typer.Option("--version", help="Show the version.", callback=_print_version)


@app.callback()
def _root(version: Annotated[bool, _VERSION] = False) -> None:
    """Randomized linear algebra on a GPU or a CPU."""


_COMMANDS: list[Any] = [*commands.ALL, demo, info, selftest]
for command in _COMMANDS:
    app.command()(command)


def run(arguments: list[str]) -> int:
    """The exit status: 1 if any work failed, and 2 for a wrong command line."""
    with warnings.catch_warnings():
        warnings.simplefilter("always")
        warnings.showwarning = show_warning
        try:
            return int(
                app(arguments or ["--help"], prog_name="gpurandla", standalone_mode=False) or 0
            )
        except (KeyboardInterrupt, typer.Abort):
            return 130
        except BrokenPipeError:
            return 141
        except Exception as error:
            complain(error)
            return int(getattr(error, "exit_code", 1))


def main() -> None:
    sys.exit(run(sys.argv[1:]))
