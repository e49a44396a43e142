"""Runs the cases, prints a table and writes JSON."""

import argparse
import fnmatch
import importlib
import json
import os
import pkgutil
import sys
from pathlib import Path

from bench import cases, harness, report
from gpurandla.backends import get_backend

FORMAT_VERSION = 1


def main() -> int:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("patterns", nargs="*", default=["*"], help="cases to run, such as 'rsvd*'")
    parser.add_argument("--device", choices=["cpu", "cuda"], default="cpu")
    parser.add_argument("--repeats", type=int, default=5)
    parser.add_argument("--json", type=Path, default=Path("bench/results/latest.json"))
    parser.add_argument("--compare", type=Path, help="an earlier JSON; exit 1 on a regression")
    parser.add_argument("--tolerance", type=float, default=0.3, help="the slowdown allowed")
    options = parser.parse_args()

    earlier = json.loads(options.compare.read_text()) if options.compare else None
    if earlier and earlier.get("format_version") != FORMAT_VERSION:
        parser.error(f"{options.compare} is not of format version {FORMAT_VERSION}")
    get_backend(options.device)
    for module in pkgutil.iter_modules(cases.__path__):
        importlib.import_module(f"bench.cases.{module.name}")
    known = harness.CASES[options.device]
    names = [n for n in known if any(fnmatch.fnmatch(n, pattern) for pattern in options.patterns)]
    if not names:
        parser.error(f"no case matches; the cases are {', '.join(known)}")

    print(report.HEADER)
    records = []
    for name in names:
        try:
            records.append(harness.measure(name, known[name](), options.device, options.repeats))
        except cases.MissingData as missing:
            print(f"skipped {name}: {missing}", file=sys.stderr)
        else:
            print(report.table_rows(records[-1]), flush=True)
    run = {"format_version": FORMAT_VERSION, "device": options.device, "repeats": options.repeats}
    run |= {"machine": report.machine(options.device), "cases": records}
    os.makedirs(options.json.parent, exist_ok=True)
    options.json.write_text(json.dumps(run, indent=1))
    found = report.regressions(earlier, run, options.tolerance) if earlier else []
    for line in found:
        print(f"regression: {line}", file=sys.stderr)
    return 1 if found else 0


if __name__ == "__main__":
    sys.exit(main())
