"""Run `python -m bench.statistical published FOLDER`, `coverage`, `size` or `speed`."""

import argparse
import warnings
from pathlib import Path

from bench.statistical import published, simulated, speed


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.statistical", description=__doc__)
    parser.add_argument("part", choices=["published", "coverage", "size", "speed"])
    parser.add_argument("folder", nargs="?", type=Path, help="of the published sets, as CSV files")
    parser.add_argument("--only", default="", help="run the cases that match")
    parser.add_argument("--draws", type=int, default=400, help="simulated tables in each case")
    options = parser.parse_args()
    warnings.simplefilter("ignore")
    if options.part == "published":
        if options.folder is None:
            parser.error("published needs the folder of poLCA's and flexmix's data sets")
        published.print_fits(options.folder)
    elif options.part == "speed":
        speed.print_times(options.only)
    else:
        printer = simulated.print_coverage if options.part == "coverage" else simulated.print_size
        printer(options.only, options.draws)


if __name__ == "__main__":
    main()
