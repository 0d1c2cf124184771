"""Measure tables, or parts of them, and print the figures. Only `bench.record` saves them."""

import argparse
from pathlib import Path

from bench import results
from bench.measuring import measure
from bench.registry import TABLES
from bench.report import BLOCKS
from bench.run import Run

_USUAL = ["kmeans-iterations", "gmm-iterations"]


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help=f"by default, {_USUAL}")
    parser.add_argument("--data", type=Path, help="a folder of public data sets, for more rows")
    parser.add_argument("--only", default="", help="run the rows that match")
    parser.add_argument("--libraries", default="", help="run the libraries that match")
    parser.add_argument("--limit", type=float, default=Run.limit, help="seconds for a peer's call")
    parser.add_argument("--seed", type=int, help="of the random shapes; by default a new one")
    options = vars(parser.parse_args())
    names, run = options.pop("names") or _USUAL, Run(**options)
    if unknown := [name for name in names if name not in TABLES]:
        parser.error(f"no table is named {', '.join(unknown)}; choose from {', '.join(TABLES)}")
    for name in names:
        if absent := results.lacking(name, run.data):
            print(f"\n{name} will be partial: it lacks {', '.join(absent)}")
        rows = measure(name, run).rows
        if not rows:
            print("No row matches.")
        elif not (run.libraries or any(row.get("failures") for row in rows)):
            print(f"\n{BLOCKS[name](rows)}")


if __name__ == "__main__":
    main()
