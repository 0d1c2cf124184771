import jax
import jax.numpy as jnp
import pytest

from emjax import Status
from emjax._base.fits import HasStatus
from emjax._base.records import record
from emjax._base.status import set_status
from emjax._engine.restarts import affordable_restarts, best_of
from emjax._kernels import hardware
from tests.helpers import KEY


@record
class Outcome(HasStatus):
    cost: jax.Array
    status: jax.Array


def attempt(key):
    cost = jax.random.uniform(key)
    return Outcome(cost, set_status(jnp.int32(0), cost < 0.3, Status.NON_FINITE)), (cost,)


@pytest.mark.parametrize("group", [1, 4, 12])
def test_the_best_sound_restart_wins_in_groups_of_any_size(group):
    keys = [KEY, *(jax.random.fold_in(KEY, i) for i in range(1, 12))]
    costs = [float(jax.random.uniform(key)) for key in keys]
    assert min(costs) < 0.3
    best = best_of(attempt, KEY, 12, hardware.expected().restart_elements // group)
    assert best.converged
    assert best.cost == min(cost for cost in costs if cost >= 0.3)


def test_default_restarts_fall_from_ten_to_one():
    counts = [affordable_restarts(n, 8, 4) for n in (100, 10_000, 20_000, 10**6)]
    assert counts[0] == 10
    assert 10 > counts[1] > counts[2] > 1
    assert counts[3] == 1
