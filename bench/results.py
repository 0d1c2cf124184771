"""The recorded results: bench/results/NAME.json for each table, which one whole run replaces."""

import dataclasses
import json
from pathlib import Path

from bench import machine
from bench.registry import TABLES
from bench.run import Row, Run

FOLDER = Path(__file__).with_name("results")


class PartialRunError(Exception):
    """A run that may be printed, but not recorded."""


@dataclasses.dataclass(frozen=True)
class Result:
    """The raw rows of one run of a table, and what they were measured on.

    `modified` says that emjax/ differed from the commit, at the start of the run or at its end.
    """

    command: str
    commit: str
    modified: bool
    date: str
    minutes: float
    processor: str
    cores: int | None
    device: str
    kernels: str
    versions: dict[str, str | None]
    rows: list[Row]


def lacking(name: str, data: Path | None) -> list[str]:
    """The packages and data sets that a whole run of this table would need."""
    table = TABLES[name]
    absent = [package for package in table.packages if machine.version(package) is None]
    if table.reads_folder and data is None:
        return [*absent, "--data FOLDER"]
    return absent + [str(file) for file in table.files if not Path(data or "", file).exists()]


def save(name: str, run: Run, result: Result) -> None:
    """Replace a table's file, unless the run was anything less than the whole table."""
    reasons = [f"it lacks {what}" for what in lacking(name, run.data)]
    reasons += [failure for row in result.rows for failure in row.get("failures", ())]
    if not run.is_standard:
        reasons.append("its rows, libraries, limit or seed were chosen")
    if not result.rows:
        reasons.append("it has no rows")
    if reasons:
        raise PartialRunError(f"{name} was not recorded: {'; '.join(reasons)}")
    fields = dataclasses.asdict(result)
    rows = ",\n".join(f"    {json.dumps(row, ensure_ascii=False)}" for row in fields.pop("rows"))
    head = json.dumps(fields, indent=2).removesuffix("\n}")
    FOLDER.mkdir(exist_ok=True)
    # Renaming keeps the old file whole if the run is stopped here.
    draft = FOLDER / f"{name}.draft"
    draft.write_text(f'{head},\n  "rows": [\n{rows}\n  ]\n}}\n', encoding="utf-8")
    draft.replace(draft.with_suffix(".json"))


def load(name: str) -> Result | None:
    path = FOLDER / f"{name}.json"
    return Result(**json.loads(path.read_text(encoding="utf-8"))) if path.exists() else None
