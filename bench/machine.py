"""What a measurement was made on: the code, the processor, and the versions of the packages."""

import os
import platform
import subprocess
from importlib import metadata
from pathlib import Path

ROOT = Path(__file__).parents[1]

# A virtual machine often calls each of these only "AMD EPYC".
_GENERATIONS = {
    ("23", "1"): "Zen 1",
    ("23", "49"): "Zen 2",
    ("25", "1"): "Zen 3",
    ("25", "17"): "Zen 4",
    ("26", "2"): "Zen 5",
}


def _git(*arguments: str) -> str:
    return subprocess.check_output(["git", *arguments], cwd=ROOT, text=True).strip()


def commit() -> str:
    return _git("rev-parse", "HEAD")


def differs_from(commit: str) -> bool:
    """Whether the files of emjax/ are not those of this commit, or the clone does not have it."""
    command = ["git", "diff", "--quiet", commit, "--", "emjax"]
    changed = subprocess.run(command, cwd=ROOT, capture_output=True).returncode
    return bool(changed or _git("ls-files", "--others", "--exclude-standard", "emjax"))


def processor() -> str:
    path = Path("/proc/cpuinfo")
    lines = path.read_text().splitlines() if path.exists() else []
    fields = {name.strip(): value.strip() for name, _, value in (s.partition(":") for s in lines)}
    if not {"model name", "cpu family", "model"} <= fields.keys():
        return platform.processor() or platform.machine()
    family, model = fields["cpu family"], fields["model"]
    name = " ".join([fields["model name"], _GENERATIONS.get((family, model), "")]).strip()
    return f"{name} (family {family}, model {model})"


def cores() -> int | None:
    return len(os.sched_getaffinity(0)) if hasattr(os, "sched_getaffinity") else os.cpu_count()


def version(package: str) -> str | None:
    """That of a distribution, or of "R:name"; None if it is not installed."""
    try:
        if not package.startswith("R:"):
            return metadata.version(package)
        command = ["Rscript", "-e", f'cat(format(packageVersion("{package[2:]}")))']
        return subprocess.check_output(command, text=True, stderr=subprocess.DEVNULL)
    except (metadata.PackageNotFoundError, FileNotFoundError, subprocess.CalledProcessError):
        return None
