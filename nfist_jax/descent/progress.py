"""A progress bar on standard error."""

import contextlib
import sys
from collections.abc import Callable, Iterator

import jax
from rich.console import Console
from rich.progress import BarColumn, MofNCompleteColumn, Progress, TextColumn, TimeElapsedColumn


@contextlib.contextmanager
def progress_bar(title: str, total: int, shown: bool | None) -> Iterator[Callable[[int, str], None]]:
    """Yield `report(done, note)`. With `shown=None` the bar appears only in a terminal or a notebook.

    A log file gets one line for each tenth of the steps instead.
    """
    console = Console(stderr=True)
    is_interactive = console.is_jupyter or sys.stderr.isatty()
    shown = (is_interactive if shown is None else shown) and jax.process_index() == 0
    columns = (
        TextColumn(title),
        BarColumn(),
        MofNCompleteColumn(),
        TimeElapsedColumn(),
        TextColumn("{task.description}"),
    )
    bar = Progress(*columns, console=console)
    line = bar.add_task("compiling", total=total)

    def report(done: int, note: str) -> None:
        is_logged = shown and not is_interactive
        if is_logged and 10 * done // total > 10 * bar.tasks[0].completed // total:
            print(f"{title}: step {done} of {total}, {note}", file=sys.stderr, flush=True)
        bar.update(line, completed=done, description=note)

    with bar if shown and is_interactive else contextlib.nullcontext():
        yield report
