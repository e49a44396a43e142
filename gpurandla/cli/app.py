"""Gathers the commands, and turns errors into one line each."""

import sys

import typer

from gpurandla.cli.demo import demo
from gpurandla.errors import DeviceError

app = typer.Typer(
    help="Randomized linear algebra on a GPU or a CPU.",
    no_args_is_help=True,
    add_completion=False,
    pretty_exceptions_enable=False,
)
for command in (demo,):
    app.command()(command)


@app.callback()
def _group() -> None:
    pass


def main() -> None:
    try:
        app(prog_name="gpurandla")
    except (ValueError, TypeError, OSError, MemoryError, DeviceError) as error:
        print(f"error: {error}", file=sys.stderr)
        sys.exit(1)
