"""Runs the examples of a page. `python docs/examples.py` redraws the pages' pictures with them."""

import contextlib
import re
import shlex
import shutil
import tempfile
from pathlib import Path
from typing import Any

from gpurandla.cli.app import run

DOCS = Path(__file__).resolve().parent


def blocks(page: Path, languages: str = "python|bash") -> list[tuple[str, str]]:
    """Blocks marked `py` or `sh` are only shown."""
    return re.findall(rf"^```({languages})\n(.*?)^```", page.read_text(), re.DOTALL | re.MULTILINE)


def pictures(page: Path) -> list[str]:
    """Those that its examples draw."""
    code = "".join(code for _, code in blocks(page))
    return [name for name in re.findall(r"pictures/([\w.-]+)\)", page.read_text()) if name in code]


def run_examples(page: Path) -> None:
    """In order, in the current folder."""
    names: dict[str, Any] = {}
    for language, code in blocks(page):
        if language == "python":
            exec(compile(code, str(page), "exec"), names)
        for line in code.replace("\\\n", "").splitlines() * (language == "bash"):
            if run(shlex.split(line)[1:]):
                raise RuntimeError(f"{page.name}: {line} failed")


if __name__ == "__main__":
    for page in filter(pictures, DOCS.glob("*.md")):
        with tempfile.TemporaryDirectory() as folder, contextlib.chdir(folder):
            run_examples(page)
            for name in pictures(page):
                shutil.copy(name, DOCS / "pictures")
