"""What `nfist solve` was asked for."""

from pathlib import Path
from typing import NamedTuple

from nfist_jax.base.files import as_path


class Request(NamedTuple):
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
        """The place of each that was asked for, by its option."""
        places = {"--out": self.out, "--plot": self.plot, "--save": self.save}
        return {option: as_path(place) for option, place in places.items() if place is not None}
