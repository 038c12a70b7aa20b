"""The steps after a solve. One that fails stops no other, and does not lose the solution."""

import contextlib
import shutil
import tempfile
from collections.abc import Iterator

from nfist_jax.cli.causes import cause_of
from nfist_jax.cli.request import Request
from nfist_jax.solution.members import Solution
from nfist_jax.storage.saving import save


class Delivery:
    def __init__(self, request: Request, solution: Solution) -> None:
        self._outputs, self._solution = request.outputs(), solution
        self._causes: dict[str, str] = {}
        self._is_numerical = False

    @contextlib.contextmanager
    def attempt(self, step: str) -> Iterator[None]:
        """`step` is an output's option, or other work in words."""
        try:
            yield
        except Exception as error:
            self._causes[step] = cause_of(error)
            self._is_numerical |= isinstance(error, FloatingPointError)

    def written(self) -> list[str]:
        return [str(path) for option, path in self._outputs.items() if option not in self._causes]

    def failure(self) -> Exception | None:
        """If any step failed, save the solution, and give one error with every cause and the solution's place."""
        if not self._causes:
            return None
        faults = [
            f"{step} {self._outputs[step]} was not written: {cause}."
            if step in self._outputs
            else f"{step} could not be made: {cause}."
            for step, cause in self._causes.items()
        ]
        return (FloatingPointError if self._is_numerical else OSError)(" ".join([*faults, self._keep_solution()]))

    def _keep_solution(self) -> str:
        if "--save" in self._outputs and "--save" not in self._causes:
            return f"The solution is saved, for nf.load, in {self._outputs['--save']}"
        # `None` is the system's temporary folder.
        for parent in [*dict.fromkeys(path.parent for path in self._outputs.values()), None]:
            folder = None
            try:
                folder = tempfile.mkdtemp(prefix="nfist-solution-", dir=parent)
                save(self._solution, folder)
                return f"The solution is saved, for nf.load, in {folder}"
            except Exception as error:
                cause = cause_of(error.__cause__ or error)
                if folder:
                    shutil.rmtree(folder, ignore_errors=True)
        return f"The solution could not be saved, beside the outputs or in the temporary folder: {cause}"
