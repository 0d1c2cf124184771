"""Time several libraries on one workload: each in its own process, taking turns."""

import dataclasses
import multiprocessing
import resource
import statistics
import sys
import threading
import time
import warnings
from collections.abc import Callable
from multiprocessing.connection import Connection
from typing import Any

# Given the data, import and set up a library, and return the call to time.
Runner = Callable[[Any], Callable[[], Any]]

_REST = 0.25  # seconds for the previous library's threads to stop spinning
_PATIENCE = 20  # seconds of warm runs after which a slow library stops, once it has three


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


@dataclasses.dataclass
class Timing:
    seconds: list[float] = dataclasses.field(default_factory=list)
    result: Any = None
    peak_bytes: int = 0
    failure: str = ""

    @property
    def warm(self) -> float:
        return statistics.median(self.seconds[1:] or self.seconds)

    @property
    def wants_more(self) -> bool:
        tired = len(self.seconds) > 3 and sum(self.seconds[1:]) > _PATIENCE
        return not (self.failure or tired)


def measure(workload: Workload, repeats: int, limit: float) -> dict[str, Timing]:
    """One cold call and up to `repeats` warm ones for each library, of `limit` seconds at most."""
    context = multiprocessing.get_context("spawn")
    timings = {name: Timing() for name in workload.runners}
    workers = {}
    try:
        for _ in range(1 + repeats):
            for name, timing in timings.items():
                if name not in workers:
                    ours, theirs = context.Pipe()
                    process = context.Process(target=_serve, args=(workload, name, theirs))
                    process.start()
                    theirs.close()
                    workers[name] = process, ours
                if timing.wants_more:
                    _take_turn(workers[name][1], timing, limit * workload.slowness)
                if timing.failure:
                    workers[name][0].kill()
    finally:
        for process, _ in workers.values():
            process.kill()
            process.join()
    return timings


def _take_turn(connection: Connection, timing: Timing, limit: float) -> None:
    time.sleep(_REST)
    try:
        connection.send("run")
        reply = connection.recv() if connection.poll(limit) else f"over {limit:.0f} s"
    except (EOFError, ConnectionError):
        reply = "crashed"
    if isinstance(reply, str):
        timing.failure = reply
    else:
        seconds, timing.result, timing.peak_bytes = reply
        timing.seconds.append(seconds)


def _serve(workload: Workload, name: str, connection: Connection) -> None:
    warnings.simplefilter("ignore")
    peak_bytes = _watch_memory()
    try:
        call = workload.runners[name](workload.data())
        while connection.recv():
            start = time.perf_counter()
            result = call()
            connection.send((time.perf_counter() - start, result, peak_bytes()))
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
