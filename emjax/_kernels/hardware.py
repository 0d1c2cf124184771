"""The choices that depend on the hardware. None changes more than rounding."""

import dataclasses
import functools
import math
from collections.abc import Callable
from typing import Any, TypeVar

import jax
from jax import lax

from emjax._base.control import jit, with_one_type
from emjax._base.process import ONLY_CPU
from emjax._base.status import warn
from emjax._kernels import native

T = TypeVar("T")


@dataclasses.dataclass(frozen=True)
class Tuning:
    """This holds the sizes and thresholds that the passes use on one kind of device.

    Attributes:
        block_elements: How many numbers the temporaries of one block of rows may hold.
        max_block: The most rows in a block.
        direct_work: Below this n·k·d, distances come from differences and not from a product.
        restart_elements: How many numbers the temporaries of restarts side by side may hold.
        launches: Whether a host launches each operation, and waits for the device at each branch
            and each trip of a loop of unknown length. Extra arithmetic is then the lesser cost.
            Such a device also has no fixed order for the sums of a scatter.
        tile_rows: The most rows in a tile of a search for close pairs, with few features.
        tile_group: How many other tiles a tile is compared with at a time.
    """

    block_elements: int
    max_block: int
    direct_work: int
    restart_elements: int
    launches: bool
    tile_rows: int
    tile_group: int

    def block(self, width: int) -> int:
        """Choose how many rows a block has, when each needs `width` numbers of scratch space."""
        fitting = self.block_elements // width
        # A short block spends its time on the k·d work that it shares with a long one.
        return min(self.max_block, max(fitting, min(1024, 4 * fitting), 128))

    @property
    def pair_side(self) -> int:
        """The number of rows along each side of a square block of pairs."""
        return math.isqrt(self.block_elements)

    def pair_block(self, n: int) -> int:
        """Choose the number of rows in a block that is compared with n other rows."""
        return max(32, self.block_elements // n)

    def uses_products(self, n: int, k: int, d: int) -> bool:
        """Tell whether distances should come from a matrix product, and not from differences."""
        return d > DIRECT_FEATURES and n * k * d >= self.direct_work

    def favors_branches(self) -> bool:
        """Tell whether work that is rarely needed is best put behind a branch."""
        return not self.launches

    def is_launch_bound(self, n: int, k: int, d: int) -> bool:
        """Tell whether reading the rows once more costs less than making the host wait."""
        return self.launches and not self.uses_products(n, k, d)

    def tile(self, n: int, d: int) -> tuple[int, int]:
        """Choose the number of rows in a tile, and of tiles in a group.

        With many features a tile's bounding box rules out few pairs, so the tiles are larger.
        """
        if 1 < d <= 3:
            return max(self.tile_rows, math.isqrt(n) // 5), self.tile_group
        return max(8 * self.tile_rows, math.isqrt(n) // 5), self.tile_group // 2


# Blocks stay in cache, yet are large enough for XLA to spread each operation over the cores.
CPU = Tuning(
    block_elements=2**20,
    max_block=2**15,
    direct_work=2**18,
    restart_elements=2**20,
    launches=False,
    tile_rows=64,
    tile_group=8,
)

# Large blocks hide the cost of a launch; one takes 896 MiB in float32.
ACCELERATOR = Tuning(
    block_elements=7 * 2**25,
    max_block=2**22,
    direct_work=2**28,
    restart_elements=3 * 2**25,
    launches=True,
    tile_rows=512,
    tile_group=8,
)

# Up to this many features, differences beat a matrix product.
DIRECT_FEATURES = 8

# Up to this many features, differences are also best for all pairs of rows, since a matrix product
# is inaccurate for pairs that are close.
UNROLLED_FEATURES = 24

# From this much work in a pass, n·k·d, a user would notice that the native passes are missing.
LARGE_WORK = 2**24


def warn_if_slow(n: int, k: int, d: int) -> None:
    """Warn, once, if the native passes are missing and a fit of this size would be slowed."""
    if n * k * d >= LARGE_WORK and jax.default_backend() == "cpu":
        _warn_once(native.bodies().failure)


@functools.cache
def _warn_once(failure: str) -> None:
    if failure:
        warn(
            f"emjax is running without its native passes, and so several times slower: {failure}. "
            "Install a C++17 compiler (g++ or clang++) and then emjax again, with pip's "
            "--force-reinstall --no-deps --no-cache-dir. EMJAX_KERNELS=jax silences this.",
            RuntimeWarning,
        )


def is_small(n: int, k: int, d: int) -> bool:
    """Tell whether the work is so little that the plainest pass, which compiles soonest, wins."""
    return n * k * d < CPU.direct_work


def unrolls(d: int) -> bool:
    """Tell whether a sum over d features is best written out, term by term."""
    return d <= UNROLLED_FEATURES


def extra_neighbors(d: int) -> int:
    """Choose how many more neighbours to list for each row, to speed up a spanning tree.

    With more features a new search costs more, so a longer list pays.
    """
    return 3 if d <= 3 else 8 if d <= DIRECT_FEATURES else 16


def expected() -> Tuning:
    """Return the tuning of the device on which a program will most likely run."""
    return CPU if jax.default_backend() == "cpu" else ACCELERATOR


def tuned(function: Callable[..., T]) -> Callable[..., T]:
    """Supply the first argument of `function`: the `Tuning` of the platform it is compiled for."""

    @jit
    @functools.wraps(function)
    def dispatch(*args: Any) -> T:
        if ONLY_CPU.value:
            return function(CPU, *args)
        cpu, other = (
            with_one_type(functools.partial(function, tuning)) for tuning in (CPU, ACCELERATOR)
        )
        return lax.platform_dependent(*args, cpu=cpu, default=other)

    return dispatch


def has_native_passes() -> bool:
    return jax.default_backend() == "cpu" and native.bodies().instructions is not None
