"""Measure whole tables, and save each in bench/results as soon as it is done.

Without names, it measures those that are not yet recorded on the present code of emjax/.
"""

import argparse
import sys
import traceback
from pathlib import Path

from bench import machine, results
from bench.measuring import measure
from bench.registry import TABLES
from bench.run import Run


def is_current(name: str) -> bool:
    result = results.load(name)
    return result is not None and not (result.modified or machine.differs_from(result.commit))


def print_list(names: list[str], data: Path | None) -> None:
    print(f"{'Table':20} {'Minutes':>7}  {'Recorded':28} Lacks")
    for name in names:
        minutes, state = TABLES[name].minutes, "no"
        if result := results.load(name):
            code = "this code" if is_current(name) else "other code"
            minutes, state = result.minutes, f"at {result.commit[:7]}, on {code}"
        print(f"{name:20} {minutes:7g}  {state:28} {', '.join(results.lacking(name, data))}")


def record(name: str, run: Run) -> bool:
    """Whether the table was saved. One that fails does not stop the others."""
    if absent := results.lacking(name, run.data):
        print(f"\n{name} was skipped: it lacks {', '.join(absent)}", flush=True)
        return False
    try:
        result = measure(name, run)
        results.save(name, run, result)
    except results.PartialRunError as error:
        print(error, flush=True)
        return False
    except Exception:
        traceback.print_exc()
        return False
    warning = "; emjax/ differs from its commit" * result.modified
    print(f"{name} was recorded in {result.minutes:g} minutes{warning}", flush=True)
    return True


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.record", description=__doc__)
    parser.add_argument("names", nargs="*", metavar="NAME", help="a table; --list shows them")
    parser.add_argument("--data", type=Path, help="the folder of public data sets")
    parser.add_argument("--list", action="store_true", help="show the tables, and measure none")
    options = parser.parse_args()
    if unknown := [name for name in options.names if name not in TABLES]:
        parser.error(f"no table is named {', '.join(unknown)}; --list shows them")
    if options.list:
        print_list(options.names or list(TABLES), options.data)
        return
    names = options.names or [name for name in TABLES if not is_current(name)]
    if failed := [name for name in names if not record(name, Run(options.data))]:
        sys.exit(f"\nNot recorded: {' '.join(failed)}")


if __name__ == "__main__":
    main()
