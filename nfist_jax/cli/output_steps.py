"""The steps that follow a solve. One that fails does not stop the others, and does not lose the solution."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator

from nfist_jax.cli.error_messages import error_message
from nfist_jax.cli.options import SolveOptions
from nfist_jax.solution.solution import Solution
from nfist_jax.storage.saving import save


class OutputSteps:
    """Runs each step by itself, and collects the errors of those that fail."""

    def __init__(self, options: SolveOptions, solution: Solution) -> None:
        self._outputs, self._solution = options.outputs(), solution
        self._failures: dict[str, str] = {}
        self._failed_numerically = False

    @contextlib.contextmanager
    def attempt(self, step: str) -> Iterator[None]:
        """Record any error within, and go on. `step` is an output's option, or other work in words."""
        try:
            yield
        except Exception as error:
            self._failures[step] = error_message(error)
            self._failed_numerically |= isinstance(error, FloatingPointError)

    def written_paths(self) -> list[str]:
        return [str(path) for option, path in self._outputs.items() if option not in self._failures]

    def combined_error(self) -> Exception | None:
        """If any step failed, save the solution, and return one error that gives every cause and where it is."""
        if not self._failures:
            return None
        faults = [
            f"{step} {self._outputs[step]} was not written: {cause}."
            if step in self._outputs
            else f"{step} could not be made: {cause}."
            for step, cause in self._failures.items()
        ]
        error_type = FloatingPointError if self._failed_numerically else OSError
        return error_type(" ".join([*faults, self._rescue_solution()]))

    def _rescue_solution(self) -> str:
        """Save the solution wherever that is possible, and return a sentence that says where."""
        if "--save" in self._outputs and "--save" not in self._failures:
            return f"The solution is saved, for nf.load, in {self._outputs['--save']}"
        # `None` is the system's temporary folder.
        for parent in [*dict.fromkeys(path.parent for path in self._outputs.values()), None]:
            folder = None
            try:
                folder = tempfile.mkdtemp(prefix="nfist-solution-", dir=parent)
                save(self._solution, folder)
                return f"The solution is saved, for nf.load, in {folder}"
            except Exception as error:
                cause = error_message(error.__cause__ or error)
                if folder:
                    shutil.rmtree(folder, ignore_errors=True)
        return f"The solution could not be saved, beside the outputs or in the temporary folder: {cause}"
