"""Damages text files at random: each reader must give a clear error or a right matrix, promptly.

python -m tests.long.fuzz [SECONDS [SEED]]
"""

import collections
import faulthandler
import gzip
import logging
import random
import re
import sys
import tempfile
import time
from pathlib import Path

import numpy as np

import gpurandla as gr
from tests.files.test_tables import SAVED
from tests.support.matrices import dense

MARKET = [
    f"%%MatrixMarket matrix {kind}\n{body}\n"
    for kind, body in [
        ("coordinate real general", "3 3 3\n1 1 1.5\n2 3 -2e3\n3 2 7"),
        ("coordinate pattern symmetric", "% c\n3 3 2\n2 1\n3 3"),
        ("coordinate complex hermitian", "2 2 2\n1 1 1 0\n2 1 3 -4"),
        ("array integer skew-symmetric", "3 3\n1\n2\n3"),
        ("array real general", "2 2\n1\n2.5\n3\n4"),
    ]
]
EDGES = ["1 2\n2 3\n3 1\n", "from,to,weight\n1,2,0.5\n2,30,4\n", "# c\na\tb\nb\tc\n"]
SAMPLES = [
    x if isinstance(x, bytes) else x.encode() for x in [*SAVED.values(), *MARKET * 3, *EDGES * 3]
]
PIECES = [
    *(bytes([c]) for c in b"0123456789,;\t \n\r\"'.-+eEdj#%()|\0\xff"),
    b"nan",
    b"1e999",
    b"9" * 30,
    b"\n\n",
]


def damaged(rng):
    data = bytearray(rng.choice(SAMPLES))
    for _ in range(rng.choice([1, 1, 2, 4, 12])):
        at, other = rng.randrange(len(data) + 1), rng.choice(SAMPLES)
        new = rng.choice(
            [b"", rng.choice(PIECES), rng.choice(PIECES), other[rng.randrange(len(other)) :][:12]]
        )
        data[at : at + rng.choice([0, 1, 1, 5])] = new * rng.choice([1] * 30 + [3000])
    return (
        gzip.compress(data)[: rng.choice([None, None, -5])] if rng.random() < 0.03 else bytes(data)
    )


def naive_table(data):
    """The matrix, for a file so plain that it can mean only one thing; 0,1,2 may be a header."""
    number = rb"-?[0-9]{1,9}(\.[0-9]{1,9})?(e-?[0-9])?"
    if data.startswith(b"0,1,2") or not re.fullmatch(rb"(%s(,%s){2,}\n)+" % (number, number), data):
        return None
    rows = [[float(cell) for cell in line.split(b",")] for line in data.split()]
    return rows if len(set(map(len, rows))) == 1 else "ragged"


def main(seconds=600, seed=0):
    logging.disable()
    rng, outcomes, end = random.Random(seed), collections.Counter(), time.monotonic() + seconds
    with tempfile.TemporaryDirectory() as folder:
        path = Path(folder) / "fuzzed"
        while time.monotonic() < end:
            path.write_bytes(data := damaged(rng))
            faulthandler.dump_traceback_later(10, exit=True)
            for read in (gr.read_matrix, gr.read_graph):
                try:
                    found = dense(read(path, max_bytes="20kB" if b"%" in data else "20MB"))
                    expected = naive_table(data) if read is gr.read_matrix else None
                    good = (
                        found.size
                        and np.isfinite(found).all()
                        and expected in (None, found.tolist())
                    )
                    outcome = "read" if good else "MISREAD"
                except ValueError as error:
                    outcome = "refused" if str(path) in str(error) else f"UNCLEAR {error}"
                except Exception as error:
                    outcome = f"CRASHED {error!r}"
                outcomes[outcome[:80]] += 1
                if outcome not in ("read", "refused") and outcomes[outcome[:80]] == 1:
                    print(read.__name__, outcome[:200], data[:300], flush=True)
    faulthandler.cancel_dump_traceback_later()
    print(dict(outcomes))
    return int(bool(set(outcomes) - {"read", "refused"}))


if __name__ == "__main__":
    sys.exit(main(*map(int, sys.argv[1:])))
