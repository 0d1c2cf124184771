import os
import socket
import subprocess
import sys
from pathlib import Path

import pytest

from tests.helpers import slow


def start(devices, *arguments):
    return subprocess.Popen(
        [sys.executable, "-m", "tests.base.on_devices", *map(str, arguments)],
        env={**os.environ, "JAX_NUM_CPU_DEVICES": str(devices), "JAX_PLATFORMS": "cpu"},
        cwd=Path(__file__).parents[2],
    )


def assert_succeed(*processes):
    try:
        assert [process.wait(220) for process in processes] == [0] * len(processes)
    finally:
        for process in processes:
            process.kill()


@pytest.mark.parametrize(
    "name", ["data_parallel", "solvers", slow("every_path"), slow("conditioned")]
)
def test_four_devices_give_one_devices_result_and_exchange_no_rows(name):
    assert_succeed(start(4, name))


@pytest.mark.parametrize("names", [["lloyd"], slow(["gmm-full", "ward", "spectral"]), slow([])])
@pytest.mark.slow
def test_a_batch_of_fits_is_split_by_a_users_shard_map_or_vmap(names):
    assert_succeed(start(2, "batches", *names))


@pytest.mark.slow
def test_a_codebook_learns_the_same_from_a_batch_on_four_devices():
    assert_succeed(start(4, "codebook"))


@pytest.mark.slow
def test_scores_codes_and_gradients_on_an_explicit_mesh():
    assert_succeed(start(2, "queries"))


@pytest.mark.slow
def test_two_processes_that_each_hold_half_of_the_rows():
    with socket.create_server(("127.0.0.1", 0)) as free:
        port = free.getsockname()[1]
    assert_succeed(*(start(1, "one_of_two", port, rank) for rank in range(2)))
