"""The `nfist` command. JAX is imported only inside the commands that need it, so that help is instant."""

import gc
import json
import sys
import textwrap
import warnings
from collections.abc import Sequence
from pathlib import Path
from typing import Annotated, Any, Final, Literal

import cyclopts
from cyclopts import Parameter

from nfist_jax import __version__
from nfist_jax.cli.error_messages import error_message, is_out_of_memory
from nfist_jax.cli.options import SolveOptions

# The new objects between runs of the garbage collector. Importing and tracing make many that last, and at Python's 700
# a tenth of a short run goes to scanning them.
GC_THRESHOLD: Final = 200_000

app = cyclopts.App(
    name="nfist",
    help="Solve stochastic mean-field control tasks in one pass.",
    version=__version__,
    default_parameter=Parameter(negative=()),
    result_action="return_value",
)


@app.command
def solve(
    task: Path,
    /,
    *,
    out: Path | None = None,
    plot: Path | None = None,
    as_json: Annotated[bool, Parameter(name="--json")] = False,
    operator: Path | None = None,
    refine: int | None = None,
    particles: int | None = None,
    times: int = 32,
    paths: int = 0,
    seed: int = 0,
    tolerance: float | None = None,
    gap: bool = False,
    save: Path | None = None,
    fates: str | None = None,
) -> int:
    """Solve the task in a TOML or JSON file.

    Args:
        task: The task file.
        out: Write the particles to this .npz or .csv file, or a copy of the cells to this .h5ad file.
        plot: Draw the solution to this .png, .svg or .pdf file, or animate it to a .gif.
        as_json: Print the summary as one JSON object.
        operator: The folder of your own operator.
        refine: Take this many optimisation steps. 0 forbids them.
        particles: How many particles to follow: 1000, or an initial cloud's own points, unless given.
        times: How many equally spaced times to report.
        paths: How many SDE paths to simulate.
        seed: The seed of every random draw.
        tolerance: Improve the answer until its cost is within this fraction of the optimum, such as 0.01.
        gap: Print an estimate of how far the cost is above the optimum.
        save: Save the solution to this folder.
        fates: With --out cells.h5ad, also write each cell's fates over this column of obs.
    """
    from nfist_jax.cli import solving
    from nfist_jax.cli.summary import format_summary

    options = SolveOptions(
        task, out, plot, operator, refine, particles, times, paths, seed, tolerance, gap, save, fates
    )
    summary, failure = solving.run(options)
    try:
        if summary:
            print(json.dumps(summary) if as_json else format_summary(summary), flush=True)
    finally:
        # It names where the solution is, which matters more than a summary that cannot be printed.
        if failure:
            raise failure
    accepts_any_answer = refine == 0 and tolerance is None
    return 0 if summary["converged"] or accepts_any_answer else 1


@app.command
def train(
    family: Path,
    /,
    *,
    out: Path,
    steps: int = 3000,
    architecture: Literal["default", "paper"] = "default",
    seed: int = 0,
) -> int:
    """Train an operator on a family file. Run it again to resume after an interruption.

    Args:
        family: A task file in which numbers may be ranges.
        out: The folder to save the operator to.
        steps: How many steps to train for.
        architecture: The default network, or the paper's.
        seed: The seed of the weights and of every draw.
    """
    from nfist_jax.cli import training

    print(training.run(family, out, steps, architecture, seed))
    return 0


@app.command
def operators() -> int:
    """List the shipped operators, what they cover, and their measured errors."""
    cards = json.loads((Path(__file__).parents[1] / "shipped" / "cards.json").read_text(encoding="utf-8"))
    for name, card in cards.items():
        print(name)
        for label, text in [("covers", card["covers"]), *card["measured"].items()]:
            print(textwrap.fill(f"{label}: {text}", 100, initial_indent="  ", subsequent_indent="    "))
    return 0


def _print_message(kind: str, message: Any) -> None:
    """Print to standard error. A message may quote a user's file, whose control characters are blanked."""
    text = "".join(letter if letter.isprintable() or letter == "\n" else " " for letter in str(message))
    print(f"{kind}: {text}", file=sys.stderr)


def _limit_malloc_arenas() -> None:
    """Keep glibc to two arenas if the address space is limited.

    It reserves 64 MB for each thread, which under a cluster's `ulimit -v` leaves the compiler no room.
    """
    if sys.platform == "linux":
        import ctypes
        import resource

        libc = ctypes.CDLL(None)
        arena_max = -8  # M_ARENA_MAX in malloc.h.
        if resource.getrlimit(resource.RLIMIT_AS)[0] != resource.RLIM_INFINITY and hasattr(libc, "mallopt"):
            libc.mallopt(arena_max, 2)


def main(arguments: Sequence[str] | None = None) -> int:
    """Return the exit status: 0 when solved, 2 for bad input or a failed write, and 1 for a numerical failure."""
    gc.set_threshold(GC_THRESHOLD)
    _limit_malloc_arenas()

    def warn(message: Any, *_: Any, **__: Any) -> None:
        _print_message("warning", message)

    with warnings.catch_warnings():
        warnings.simplefilter("default", UserWarning)
        warnings.simplefilter("ignore", DeprecationWarning)
        warnings.showwarning = warn
        try:
            return app(arguments, exit_on_error=False, print_error=False) or 0
        except (cyclopts.CycloptsError, ValueError, OSError) as error:
            _print_message("error", error)
            return 2
        except (MemoryError, RuntimeError) as error:
            if not is_out_of_memory(error):
                raise
            _print_message("error", error_message(error))
            return 2
        except FloatingPointError as error:
            _print_message("numerical failure", error)
            return 1
        except KeyboardInterrupt:
            _print_message("stopped", "interrupted")
            return 130
