"""The arguments of `nfist solve`."""

from pathlib import Path
from typing import NamedTuple

from nfist_jax.base.files import as_path


class SolveOptions(NamedTuple):
    task: Path
    out: Path | None
    plot: Path | None
    operator: Path | None
    refine: int | None
    particles: int | None
    times: int
    paths: int
    seed: int
    tolerance: float | None
    gap: bool
    save: Path | None
    fates: str | None

    def outputs(self) -> dict[str, Path]:
        """Return the path of each output that was asked for, by its option."""
        paths = {"--out": self.out, "--plot": self.plot, "--save": self.save}
        return {option: as_path(path) for option, path in paths.items() if path is not None}
