"""Compile the main work for an H100, beside plain JAX, and print a Markdown table of counts."""

import argparse

import jax

from bench.gpu.methods import other_work
from bench.gpu.report import rows
from bench.gpu.twins import em, lloyd, main_work
from bench.report.answers import GPU_COLUMNS, gpu_cells
from bench.report.markdown import line, table
from bench.run import Run


def main() -> None:
    parser = argparse.ArgumentParser(prog="python -m bench.gpu", description=__doc__)
    parser.add_argument("pattern", nargs="?", default="", help="report the work that matches")
    shape = {"nargs": 3, "type": int, "metavar": ("N", "D", "K")}
    parser.add_argument("--shape", **shape, help="report k-means and the mixtures at this shape")
    options = parser.parse_args()
    works, run = [*main_work(), *other_work()], Run(only=options.pattern)
    if options.shape:
        works = [lloyd(*options.shape), *(em(own, *options.shape) for own in ("full", "diag"))]
    if not any(run.wants(work.name) for work in works):
        parser.error(f"nothing matches; choose from {[work.name for work in works]}")
    print(f"JAX {jax.__version__}, compiled for an H100; nothing ran. emjax / plain JAX.\n")
    columns = GPU_COLUMNS | {"Compile, s": ("compile", 1)}
    print(table(["<Work (n, d, k)", *columns], []))
    for row in rows(run, works):
        print(line(gpu_cells(row, columns)), flush=True)


if __name__ == "__main__":
    main()
