"""Time several libraries on one workload: each in its own process, taking turns."""

import dataclasses
import multiprocessing
import re
import resource
import statistics
import sys
import threading
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any, Self

from bench.run import Row, Run

# Given the data, import and set up a library, and return the call to time.
Runner = Callable[[Any], Callable[[], Any]]

_REST = 0.15  # seconds for the previous library's threads to stop spinning
_PATIENCE = 2  # seconds of runs, not counting one that compiles, after which a library stops
_MOST = 900  # seconds for a set-up or a call of emjax, after which it has failed
_LATE = "its call did not end"


@dataclasses.dataclass(frozen=True)
class Workload:
    """One row of a table. Every function here must be picklable.

    Attributes:
        name: What the manual prints, and what the command line selects by.
        data: Makes the input, the same each time.
        runners: The libraries. The names of emjax's start with "emjax", and the first is one.
        objective: The quality of a runner's result, computed in float64 from the data.
        target: What emjax aims for, in words.
        slowness: How many times the usual time limit a peer's call may take.
        compiling: The seconds beyond that limit for a first call, in a peer that compiles. It
            must cover the compilation, or else a quick peer would be reported as slow.
        repeats: The most warm calls of each library.
        fits: How many fits a call makes. The manual gives the time of one.
        is_fresh: Whether it needs new processes, as a first call or a peak of memory does.
        notes: More for the row to hold.
        describe: More figures of a runner's result.
    """

    name: str
    data: Callable[[], Any]
    runners: dict[str, Runner]
    objective: Callable[[Any, Any], float]
    target: str = ""
    slowness: float = 1
    compiling: float = 10
    repeats: int = 7
    fits: int = 1
    is_fresh: bool = False
    notes: Row = dataclasses.field(default_factory=dict)
    describe: Callable[[Any], dict[str, float]] | None = None


@dataclasses.dataclass
class Timing:
    seconds: list[float] = dataclasses.field(default_factory=list)
    result: Any = None
    peak_bytes: int = 0
    compiles: bool = False
    failure: str = ""

    @property
    def wants_more(self) -> bool:
        return not self.failure and sum(self.seconds[self.compiles :]) < _PATIENCE


def warm_seconds(timing: Row) -> float:
    """The median of the calls after the first, if there are any. Past the limit, the limit."""
    if "over" in timing:
        return timing["over"]
    return statistics.median(timing["seconds"][1:] or timing["seconds"])


class Workers:
    """A process for each library, which lives until it fails or the context ends."""

    def __init__(self, run: Run) -> None:
        self._run = run
        self._running: dict[str, tuple[Any, Connection]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        self._stop_all()

    def measure(self, work: Workload) -> Row:
        """Each library's seconds for every call and its objective, or the limit that it passed."""
        data = work.data()  # It comes first, since some data are written to a file for all.
        limit, libraries, failures = self._run.limit * work.slowness, {}, []
        for name, timing in self._take_turns(work, limit).items():
            if timing.failure == _LATE and not name.startswith("emjax"):
                libraries[name] = {"over": limit}
            elif timing.failure:
                failures.append(f"{work.name}, {name}: {timing.failure}")
            else:
                libraries[name] = {
                    "seconds": [round(seconds, 6) for seconds in timing.seconds],
                    "objective": float(work.objective(data, timing.result)),
                    **({"peak_bytes": timing.peak_bytes} if work.is_fresh else {}),
                    **(work.describe(timing.result) if work.describe else {}),
                }
        row = {"work": work.name, "fits": work.fits, **work.notes, "libraries": libraries}
        return row | {k: v for k, v in [("target", work.target), ("failures", failures)] if v}

    def _take_turns(self, work: Workload, limit: float) -> dict[str, Timing]:
        """One cold call and up to `repeats` warm ones for each library."""
        if work.is_fresh:
            self._stop_all()
        timings = {name: Timing() for name in work.runners if re.search(self._run.libraries, name)}
        for name in timings:
            self._start(name).send((work.runners[name], work.data))
        for name, timing in timings.items():
            self._receive(name, timing, _MOST, late="its set-up did not end")
        for turn in range(1 + work.repeats):
            for name, timing in timings.items():
                if timing.wants_more:
                    time.sleep(_REST)
                    self._running[name][1].send(None)
                    grace = work.compiling * (timing.compiles and turn == 0 and work.repeats > 0)
                    self._receive(
                        name, timing, _MOST if name.startswith("emjax") else limit + grace
                    )
        return timings

    def _start(self, name: str) -> Connection:
        if name not in self._running:
            context = multiprocessing.get_context("spawn")
            ours, theirs = context.Pipe()
            self._running[name] = context.Process(target=_serve, args=(theirs,)), ours
            self._running[name][0].start()
            theirs.close()
        return self._running[name][1]

    def _stop(self, name: str) -> None:
        process, _ = self._running.pop(name)
        process.kill()
        process.join()

    def _stop_all(self) -> None:
        for name in list(self._running):
            self._stop(name)

    def _receive(self, name: str, timing: Timing, limit: float, late: str = _LATE) -> None:
        connection = self._running[name][1]
        try:
            reply = connection.recv() if connection.poll(limit) else late
        except (EOFError, ConnectionError):
            reply = "it crashed"
        if isinstance(reply, str):
            timing.failure = reply
            self._stop(name)
        else:
            seconds, timing.result, timing.peak_bytes, timing.compiles = reply
            timing.seconds += seconds


def _serve(connection: Connection) -> None:
    """Set up each runner that is sent, and time its call for each None."""
    warnings.simplefilter("ignore")
    peak_bytes = _watch_memory()
    try:
        while True:
            if (message := connection.recv()) is not None:
                runner, data = message
                call = runner(data())
                seconds, result = [], None
            else:
                start = time.perf_counter()
                result = call()
                seconds = [time.perf_counter() - start]
            compiles = not {"jax", "numba"}.isdisjoint(sys.modules)
            connection.send((seconds, result, peak_bytes(), compiles))
    except Exception as error:  # The other libraries go on.
        connection.send(f"{type(error).__name__}: {error}"[:200])


def _watch_memory() -> Callable[[], int]:
    """A function that gives the most anonymous memory so far, which leaves mapped files out."""
    if sys.platform != "linux":
        return lambda: resource.getrusage(resource.RUSAGE_SELF).ru_maxrss
    peak = 0

    def watch() -> None:
        nonlocal peak
        while True:
            with open("/proc/self/status") as status:
                line = next(line for line in status if line.startswith("RssAnon"))
            peak = max(peak, 1024 * int(line.split()[1]))
            time.sleep(0.02)

    threading.Thread(target=watch, daemon=True).start()
    return lambda: peak
