"""Stopping native passes from outside, and reading their progress."""

import functools
from concurrent.futures import ThreadPoolExecutor, wait

import jax
import numpy as np
import pytest

from emjax._kernels import native
from tests.helpers import cloud
from tests.kernels.native import every_pass
from tests.kernels.native.cases import SETS, needs_native
from tests.kernels.native.every_pass import NO, NOTHING, ONE, floats, integers

pytestmark = needs_native

# A failure reaches Python as one type or the other, by whether JAX dispatched the call at once.
interrupted = functools.partial(
    pytest.raises, (jax.errors.JaxRuntimeError, ValueError), match="CANCELLED.*interrupted"
)


@pytest.fixture(autouse=True)
def _clear_the_watches():
    def clear():
        for watch in (1, 2):
            native.set_stopped(watch, False)
            native.reset_progress(watch)

    clear()
    yield
    clear()


def watched(watch, *call):
    with native.WATCH(watch):
        return every_pass.call(*call)


def checkpoint(watch, done, total):
    return watched(watch, "checkpoint", [done], done, total)[0]


def space(n, d):
    return cloud(n, d, 1).T, np.ones(n, np.float32)


def neighbors(n, d):
    return "neighbors", [floats(n, 4), integers(n, 4)], *space(n, d)


def spanning_tree(n, d):
    """Each row lists only itself, so the tree has to be found by searching."""
    zeros, rows = np.zeros((n, 1), np.float32), np.arange(n, dtype=np.int32)[:, None]
    results = [integers(n - 1, 2), floats(n - 1)]
    return "spanning_tree", results, *space(n, d), zeros[:, 0], zeros, rows


def ward(n, d):
    return "ward", [integers(n - 1, 2), floats(n - 1)], *space(n, d)


def linked_merges(n, d):
    """In a star, each merge measures all the edges that are left."""
    edges = np.column_stack([np.zeros(n - 1, np.int32), np.arange(1, n, dtype=np.int32)])
    graph = edges, np.ones(n - 1, np.float32), np.int32(6)
    return "linked_merges", [integers(n - 1, 2), floats(n - 1)], *space(n, d), *graph


def optics_order(n, d):
    settings = np.zeros(n, np.float32), np.float32(np.inf), ONE
    return "optics_order", [integers(n), floats(n), integers(n)], *space(n, d), *settings


def dbscan(n, d):
    return "dbscan", [integers(n)] * 2, *space(n, d), np.float32(0.6 * d), np.float32(n / 4)


LONG_PASSES = {
    neighbors: {"neighbours"},
    spanning_tree: {"spanning tree"},
    ward: {"merges"},
    linked_merges: {"merges"},
    optics_order: {"ordering"},
    dbscan: {"core rows", "clusters", "border rows"},
}


@pytest.mark.parametrize("instructions", SETS)
@pytest.mark.parametrize("stopped", [1, 2])
def test_a_stopped_watch_fails_its_own_calls_until_it_is_cleared(instructions, stopped):
    steps = np.int32(3), np.int32(9)
    with native.REQUESTED(instructions):
        native.set_stopped(stopped, True)
        with interrupted():
            checkpoint(stopped, *steps)
        assert checkpoint(0, *steps) == checkpoint(3 - stopped, *steps) == 3
        native.set_stopped(stopped, False)
        assert checkpoint(stopped, *steps) == 3


def test_watch_0_neither_stops_nor_reports():
    native.set_stopped(0, True)
    assert checkpoint(0, np.int32(3), np.int32(9)) == 3
    assert [native.progress(watch) for watch in (0, 1, 2)] == [None] * 3


def test_an_unknown_watch_is_an_error():
    with pytest.raises((jax.errors.JaxRuntimeError, ValueError), match="no such watch"):
        checkpoint(3, NO, NO)


def test_without_the_native_library_nothing_is_stopped_or_reported():
    checkpoint(1, np.int32(3), np.int32(9))
    with native.REQUESTED("jax"):
        native.set_stopped(1, True)
        native.reset_progress(1)
        assert native.progress(1) is None
    checkpoint(1, NO, NO)
    assert native.progress(1) == ("steps", 3, 9)


def test_a_checkpoint_reports_steps_if_it_has_a_total():
    checkpoint(1, np.int32(3), np.int32(9))
    assert checkpoint(1, np.int32(4), NO) == 4
    assert (native.progress(1), native.progress(2)) == (("steps", 3, 9), None)
    native.reset_progress(1)
    assert native.progress(1) is None


def test_checkpoints_in_a_batch_of_loops():
    def step(done):
        return native.call("checkpoint", [done], done + 1, np.int32(7))[0]

    def count(start):
        return jax.lax.while_loop(lambda done: done < 7, step, start)

    with native.WATCH(2):
        assert jax.jit(jax.vmap(count))(np.int32([5, 2, 0])).tolist() == [7] * 3
    assert native.progress(2) == ("steps", 7, 7)


def test_a_short_pass_leaves_the_report_alone():
    checkpoint(1, np.int32(3), np.int32(9))
    x, rows = cloud(500, 3, 1), space(500, 3)
    watched(1, "nearest", [integers(500)], x, NOTHING, ONE, NO, x[0], x[:9])
    watched(1, "shift_sums", [floats(4, 500)], *rows, *rows, ONE, ONE)
    assert native.progress(1) == ("steps", 3, 9)


@pytest.mark.parametrize("shape", [(3001, 2), (3500, 40)], ids=str)
@pytest.mark.parametrize("make", LONG_PASSES)
def test_a_long_pass_reports_its_stage_to_the_end(make, shape):
    watched(1, *make(*shape))
    stage, done, total = native.progress(1)
    assert stage in LONG_PASSES[make]
    assert 0 < done == total <= shape[0]
    assert native.progress(2) is None


@pytest.mark.parametrize("make", LONG_PASSES)
@pytest.mark.slow_after(1)
def test_a_running_pass_stops_while_a_call_with_another_watch_goes_on(make):
    """Left alone, the long call would run for seconds, and then report all its work."""
    short = neighbors(5000, 8)
    expected = watched(0, *short)
    with ThreadPoolExecutor(2) as threads:
        long = threads.submit(watched, 1, *make(100_000, 24))
        while not (long.done() or (native.progress(1) or (0, 0))[1]):
            wait([long], timeout=0.001)
        other = threads.submit(watched, 2, *short)
        native.set_stopped(1, True)
        with interrupted():
            long.result()
        np.testing.assert_equal(other.result(), expected)
    _, done, total = native.progress(1)
    assert 0 < done < total / 2
    native.set_stopped(1, False)
    np.testing.assert_equal(watched(1, *short), expected)
