"""The options of one run of a table, and the rows that it yields."""

import dataclasses
import re
from pathlib import Path
from typing import Any

# The raw figures of one piece of work, as JSON. "work" names it, and "failures" lists its errors.
Row = dict[str, Any]


@dataclasses.dataclass(frozen=True)
class Run:
    """With the defaults, and the folder if it needs one, a table is measured whole.

    Attributes:
        data: A folder of public data sets. Without it, their rows are left out.
        only: Only the rows that match this pattern are measured.
        libraries: Only the libraries that match this pattern are timed.
        limit: The seconds that a peer's call may take, before a workload's `slowness`.
        seed: That of the random shapes; by default a new one.
    """

    data: Path | None = None
    only: str = ""
    libraries: str = ""
    limit: float = 30
    seed: int | None = None

    def wants(self, work: str) -> bool:
        return bool(re.search(self.only, work))

    @property
    def is_standard(self) -> bool:
        return self == Run(self.data)
