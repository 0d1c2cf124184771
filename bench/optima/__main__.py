"""Default fits against those that start from the true classes: `python -m bench.optima`."""

import argparse
import functools
import re
from pathlib import Path

from bench.optima import centers, mixtures


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.optima", description=__doc__)
    parser.add_argument(
        "pattern", nargs="?", default="", help="run each 'method: data' that matches"
    )
    parser.add_argument("--data", type=Path, help="a folder of public data sets, for more rows")
    options = parser.parse_args()
    wanted = functools.partial(re.search, options.pattern)
    print("| Method | Data | Keys that reach it | Worst loss |\n|---|---|--:|--:|")
    for module, style in ((centers, ".2%"), (mixtures, ".3f")):
        for method, data, share, loss in module.rows(options.data, wanted):
            print(f"| {method} | {data} | {share:.0%} | {loss:{style}} |", flush=True)


main()
