"""Loops that join kernels: on the host outside a trace, and as `lax` loops inside one.

Between its kernels, a `driven` function computes only through `linalg.namespace`. On the host that is NumPy, since each
of JAX's operations would be one more compilation.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import on_host
from nfist_jax.base.compiling import brief, compiled, is_tracing, rehearsing, remembered, shapes_of, split
from nfist_jax.base.store import cores

P = ParamSpec("P")
R = TypeVar("R")
MOST_THREADS = 4


def rehearse(function: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
    """Have all the kernels of a call compiled side by side, by running it on zeros, with one turn of each loop."""
    call, arrays = split(function, "usual", (args, kwargs))

    def run() -> bool:
        token = rehearsing.set(True)
        try:
            with np.errstate(all="ignore"):
                function(*args, **kwargs)
        finally:
            rehearsing.reset(token)
        return True

    if not (rehearsing.get() or is_tracing((args, kwargs))) and (shapes := shapes_of(arrays)) is not None:
        remembered(("rehearsed", call, shapes), run)


def driven(function: Callable[P, R]) -> Callable[P, R]:
    """Run `function` on the host. Under a trace, or on arrays that are placed on devices, it is one program."""
    whole = compiled(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if is_tracing((args, kwargs)) or shapes_of(split(function, "usual", (args, kwargs))[1]) is None:
            return whole(*args, **kwargs)
        rehearse(function, *args, **kwargs)
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return call


def side_by_side(kernel: Callable[..., R], jobs: Sequence[tuple[Any, ...]]) -> list[R]:
    """A compiled kernel's results on the host. A small one uses one core, and one thread's calls run in turn."""
    has_x64, device = jax.enable_x64.value, jax.default_device.value

    def run(job: tuple[Any, ...]) -> R:
        with jax.enable_x64(has_x64), jax.default_device(device):
            return jax.device_get(kernel(*job))

    with ThreadPoolExecutor(min(cores(), MOST_THREADS)) as pool:
        return list(pool.map(run, jobs))


def hosted(tree: R) -> R:
    """As NumPy's arrays, unless this is a trace."""
    return tree if is_tracing() else on_host(tree)


def constant(tree: R) -> R:
    """Without a derivative."""
    return jax.lax.stop_gradient(tree) if is_tracing() else tree


@brief
def folded(key: PRNGKeyArray, number: Any) -> PRNGKeyArray:
    return jax.random.fold_in(key, number)


def repeat(count: Any, function: Callable[[R], R], state: R) -> R:
    """`function`, applied so many times."""
    if is_tracing():
        return jax.lax.fori_loop(0, count, lambda _, state: function(state), state)
    for _ in range(1 if rehearsing.get() else count):
        state = function(state)
    return state


def while_(is_wanted: Callable[[R], Any], function: Callable[[R], R], state: R) -> R:
    """As `lax.while_loop`. Unlike a `cond`, under `vmap` it is skipped when none of the batch wants it."""
    if is_tracing():
        return jax.lax.while_loop(is_wanted, lambda state: constant(function(state)), state)
    while is_wanted(state):
        state = function(state)
        if rehearsing.get():
            break
    return state


def scan(function: Callable[[R, Any], tuple[R, Any]], state: R, rows: Any) -> tuple[R, Any]:
    """As `lax.scan`. On the host, the stacked results are NumPy's."""
    if is_tracing():
        return jax.lax.scan(function, state, rows)
    leaves, structure = jax.tree.flatten(on_host(rows))
    count, results = len(leaves[0]), []
    for index in range(1 if rehearsing.get() else count):
        state, result = function(state, jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]))
        results.append(result)
    return state, jax.tree.map(lambda *each: np.stack(each), *results * (count // len(results)))


def each(function: Callable[[Any], Any], rows: Any) -> Any:
    """As `lax.map`."""
    return scan(lambda _, row: (None, function(row)), None, rows)[1]


def batched(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """`function(rows)`, by a kernel that takes `size` of them. A trace has no kernel to share, and takes them all."""
    if is_tracing():
        return function(rows)
    count = len(jax.tree.leaves(rows)[0])
    index = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    found = each(function, jax.tree.map(lambda leaf: leaf[index], on_host(rows)))
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], found)
