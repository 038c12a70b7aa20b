"""Control flow that joins kernels: Python loops on the host outside a trace, and `lax` loops inside one.

Between its kernels, a `host_driven` function computes only through `linalg.namespace`. On the host that is NumPy, since
each of JAX's operations would be one more compilation.
"""

import functools
from collections.abc import Callable, Sequence
from concurrent.futures import ThreadPoolExecutor
from typing import Any, Final, ParamSpec, TypeVar

import jax
import numpy as np
from jaxtyping import PRNGKeyArray

from nfist_jax.base.arrays import on_host
from nfist_jax.base.compiling import (
    abstract_signature,
    compiled,
    is_precompiling,
    memoised,
    quickly_compiled,
    split_call,
)
from nfist_jax.base.limits import core_count
from nfist_jax.base.tracing import is_tracing

P = ParamSpec("P")
R = TypeVar("R")
MOST_THREADS: Final = 4


def precompile(function: Callable[..., Any], *args: Any, **kwargs: Any) -> None:
    """Compile all the kernels of a call in parallel, by running it on zeros with one iteration of each loop."""
    call, arrays = split_call(function, "usual", (args, kwargs))

    def run() -> bool:
        token = is_precompiling.set(True)
        try:
            with np.errstate(all="ignore"):
                function(*args, **kwargs)
        finally:
            is_precompiling.reset(token)
        return True

    if is_precompiling.get() or is_tracing((args, kwargs)):
        return
    signature = abstract_signature(arrays)
    if signature is not None:
        memoised(("precompiled", call, signature), run)


def host_driven(function: Callable[P, R]) -> Callable[P, R]:
    """Make `function` run on the host, where it calls its kernels one by one after they have been precompiled.

    Under a trace, or on arrays that are committed to devices, it is compiled as one program instead.
    """
    as_one_kernel = compiled(function)

    @functools.wraps(function)
    def call(*args: P.args, **kwargs: P.kwargs) -> R:
        if is_tracing((args, kwargs)) or abstract_signature(split_call(function, "usual", (args, kwargs))[1]) is None:
            return as_one_kernel(*args, **kwargs)
        precompile(function, *args, **kwargs)
        with np.errstate(all="ignore"):
            return function(*args, **kwargs)

    return call


def run_in_threads(kernel: Callable[..., R], jobs: Sequence[tuple[Any, ...]]) -> list[R]:
    """Return `kernel(*job)` for each job, on the host.

    Threads help because a small kernel uses one core, and the calls of one thread run in turn.
    """
    has_x64, device = jax.enable_x64.value, jax.default_device.value

    def run(job: tuple[Any, ...]) -> R:
        with jax.enable_x64(has_x64), jax.default_device(device):
            return jax.device_get(kernel(*job))

    with ThreadPoolExecutor(min(core_count(), MOST_THREADS)) as pool:
        return list(pool.map(run, jobs))


def numpy_if_eager(tree: R) -> R:
    """Return `tree` with NumPy's arrays, unless this code is being traced."""
    return tree if is_tracing() else on_host(tree)


def without_gradient(tree: R) -> R:
    """Stop the gradient under a trace. Outside one there is none, and NumPy's arrays stay as they are."""
    return jax.lax.stop_gradient(tree) if is_tracing() else tree


@quickly_compiled
def fold_in(key: PRNGKeyArray, number: Any) -> PRNGKeyArray:
    """Return `jax.random.fold_in(key, number)` from a kernel, which is stored and can be precompiled."""
    return jax.random.fold_in(key, number)


def repeat(count: Any, function: Callable[[R], R], state: R) -> R:
    """Apply `function` to the state `count` times."""
    if is_tracing():
        return jax.lax.fori_loop(0, count, lambda _, state: function(state), state)
    for _ in range(1 if is_precompiling.get() else count):
        state = function(state)
    return state


def while_loop(condition: Callable[[R], Any], function: Callable[[R], R], state: R) -> R:
    """Loop as `lax.while_loop` does, without a gradient through the body.

    Unlike a `cond`, under `vmap` it is skipped when the condition is false for the whole batch.
    """
    if is_tracing():
        return jax.lax.while_loop(condition, lambda state: without_gradient(function(state)), state)
    while condition(state):
        state = function(state)
        if is_precompiling.get():
            break
    return state


def scan(function: Callable[[R, Any], tuple[R, Any]], state: R, rows: Any) -> tuple[R, Any]:
    """Loop as `lax.scan` does. On the host, the stacked results are NumPy's."""
    if is_tracing():
        return jax.lax.scan(function, state, rows)
    leaves, structure = jax.tree.flatten(on_host(rows))
    count, results = len(leaves[0]), []
    for index in range(1 if is_precompiling.get() else count):
        state, result = function(state, jax.tree.unflatten(structure, [leaf[index] for leaf in leaves]))
        results.append(result)
    # While precompiling, the one result stands for all of them.
    results *= count // len(results)
    return state, jax.tree.map(lambda *steps: np.stack(steps), *results)


def map_rows(function: Callable[[Any], Any], rows: Any) -> Any:
    """Apply `function` to each row and stack the results, as `lax.map` does."""
    return scan(lambda _, row: (None, function(row)), None, rows)[1]


def map_in_batches(function: Callable[[Any], Any], rows: Any, size: int) -> Any:
    """Return `function(rows)`, from a kernel that takes `size` rows at a time.

    A trace has no kernel to share, and takes all the rows at once.
    """
    if is_tracing():
        return function(rows)
    count = len(jax.tree.leaves(rows)[0])
    index = np.minimum(np.arange(-(-count // size) * size), count - 1).reshape(-1, size)
    results = map_rows(function, jax.tree.map(lambda leaf: leaf[index], on_host(rows)))
    return jax.tree.map(lambda leaf: leaf.reshape(index.size, *leaf.shape[2:])[:count], results)
