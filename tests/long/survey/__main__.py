"""python -m tests.long.survey [COUNT [FIRST_SEED [KIND...]]]

A problem that an exact route solved is judged too, but seeds are drawn until COUNT others have run.
"""

import collections
import itertools
import sys

from tests.long.survey import KINDS, estimates, run


def main(count=100_000, first_seed=0, *names):
    tally = collections.defaultdict(collections.Counter)
    kinds = [k for k in KINDS if k.__name__ in names] or KINDS
    for seed in itertools.count(int(first_seed)):
        if sum(counts["run"] for counts in tally.values()) == int(count):
            break
        name = (kind := kinds[seed % len(kinds)]).__name__
        try:
            outcome = run(kind, seed)
        except Exception as problem:
            print(f"seed {seed}: {name} raised {problem!r}", flush=True)
            tally[name]["wrong"] += 1
            continue
        if outcome.converged and not outcome.right:
            print(f"seed {seed}: {name} is wrong, and claims to have converged", flush=True)
            tally[name]["wrong"] += 1
        if outcome.is_randomized:
            marks = outcome._asdict() | {"run": True, "has_error": outcome.covered is not None}
            tally[name].update(mark for mark, holds in marks.items() if holds)
    print("| Kind | Problems | Converged | Falsely so | Covered |\n|---|--:|--:|--:|--:|")
    for name, counts in tally.items():
        converged, covered = (
            f"{counts[mark] / max(counts['run'], 1):.1%}" for mark in ("converged", "covered")
        )
        cells = name, counts["run"], converged, counts["wrong"], covered * bool(counts["has_error"])
        print("|", " | ".join(map(str, cells)), "|")
    intervals = [tally[kind.__name__] for kind in estimates.KINDS]
    is_short = any(counts["covered"] < 0.93 * counts["run"] for counts in intervals)
    return int(is_short or any(counts["wrong"] for counts in tally.values()))


if __name__ == "__main__":
    sys.exit(main(*sys.argv[1:]))
