"""Options that several commands share."""

from typing import Annotated

import typer

Device = Annotated[str, typer.Option(help="auto, cpu, cuda or cuda:N.")]
Seed = Annotated[int | None, typer.Option(min=0, help="Replays a run. Random if left out.")]
Json = Annotated[bool, typer.Option("--json", help="Print one JSON object a line.")]
