"""No operator reads `Snapshots`."""

from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.prompts.reading import Reading


class SnapshotsReading(Reading[Snapshots]):
    def refusal(self) -> str:
        return "no operator can read Snapshots; solve each such task by itself"
