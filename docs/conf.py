"""Builds the manual from the Markdown pages and the docstrings."""

import re
from typing import Any

import gpurandla

project, release = "gpurandla", gpurandla.__version__
extensions = ["myst_parser", "sphinx.ext.autodoc", "sphinx.ext.napoleon"]
html_theme, html_title, html_show_copyright = "furo", "gpurandla", False
default_role, myst_heading_anchors = "code", 3
autodoc_typehints, autodoc_member_order = "none", "bysource"
napoleon_use_rtype = False


def _keep_formulas(
    app: Any, what: str, name: str, obj: Any, options: Any, lines: list[str]
) -> None:
    """Docstrings write norms as |x|, and reStructuredText would take bars and stars for markup."""
    is_example = False
    for i, line in enumerate(lines):
        is_example = line.startswith(">>>") or (is_example and bool(line))
        if not is_example:
            lines[i] = re.sub(r"(`[^`]*`)|([|*]|_\b)", lambda x: x[1] or "\\" + x[2], line)


def setup(app: Any) -> None:
    app.connect("autodoc-process-docstring", _keep_formulas, priority=100)
