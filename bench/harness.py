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

# Given the data, import and set up a library, and return the call to time.
Runner = Callable[[Any], Callable[[], Any]]

_REST = 0.15  # seconds for the previous library's threads to stop spinning
_PATIENCE = 2  # seconds of runs, not counting one that compiles, after which a library stops


@dataclasses.dataclass(frozen=True)
class Workload:
    """One row of the benchmark. Every function here must be picklable.

    Attributes:
        name: What is printed, and what the command line selects by.
        data: Makes the input, the same each time.
        runners: The libraries; the first is emjax, and the second is the baseline of the ratios.
        objective: The quality of a runner's result, computed in float64 from the data.
        target: What emjax aims for, in words.
        slowness: How many times the usual time limit a run may take.
    """

    name: str
    data: Callable[[], Any]
    runners: dict[str, Runner]
    objective: Callable[[Any, Any], float]
    target: str = ""
    slowness: float = 1

    def with_libraries(self, pattern: str) -> Self:
        chosen = {name: run for name, run in self.runners.items() if re.search(pattern, name)}
        return dataclasses.replace(self, runners=chosen)


@dataclasses.dataclass
class Timing:
    seconds: list[float] = dataclasses.field(default_factory=list)
    result: Any = None
    peak_bytes: int = 0
    compiles: bool = False
    failure: str = ""

    @property
    def warm(self) -> float:
        return statistics.median(self.seconds[1:] or self.seconds)

    @property
    def wants_more(self) -> bool:
        return not self.failure and sum(self.seconds[self.compiles :]) < _PATIENCE


class Workers:
    """A process for each library, which lives until it fails or the context ends."""

    def __init__(self, repeats: int, limit: float) -> None:
        self._repeats, self._limit = repeats, limit
        self._running: dict[str, tuple[Any, Connection]] = {}

    def __enter__(self) -> Self:
        return self

    def __exit__(self, *_: object) -> None:
        for name in list(self._running):
            self._stop(name)

    def measure(self, workload: Workload) -> dict[str, Timing]:
        """One cold call and up to `repeats` warm ones for each library."""
        timings = {name: Timing() for name in workload.runners}
        for name in timings:
            self._start(name).send((workload.runners[name], workload.data))
        for name, timing in timings.items():
            self._receive(name, timing, 10 * self._limit)
        for _ in range(1 + self._repeats):
            for name, timing in timings.items():
                if timing.wants_more:
                    time.sleep(_REST)
                    self._running[name][1].send(None)
                    self._receive(name, timing, self._limit * workload.slowness)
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

    def _receive(self, name: str, timing: Timing, limit: float) -> None:
        connection = self._running[name][1]
        try:
            reply = connection.recv() if connection.poll(limit) else f"over {limit:.0f} s"
        except (EOFError, ConnectionError):
            reply = "crashed"
        if isinstance(reply, str):
            timing.failure = reply
            self._stop(name)
        elif reply is not None:
            seconds, timing.result, timing.peak_bytes, timing.compiles = reply
            timing.seconds.append(seconds)


def _serve(connection: Connection) -> None:
    """Set up each runner that is sent, and time its call for each None."""
    warnings.simplefilter("ignore")
    peak_bytes = _watch_memory()
    try:
        while True:
            if (message := connection.recv()) is not None:
                runner, data = message
                call = runner(data())
                connection.send(None)
                continue
            start = time.perf_counter()
            result = call()
            seconds = time.perf_counter() - start
            compiles = not {"jax", "numba"}.isdisjoint(sys.modules)
            connection.send((seconds, result, peak_bytes(), compiles))
    except Exception as error:  # one library's failure is a result, not the end of the benchmark
        connection.send(f"{type(error).__name__}: {error}"[:80])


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
