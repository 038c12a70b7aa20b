"""The encoder of `Snapshots`, which only says that no operator reads them."""

from nfist_jax.problems.snapshots import Snapshots
from nfist_jax.prompts.encoder import PromptEncoder


class SnapshotsEncoder(PromptEncoder[Snapshots]):
    def refusal(self) -> str:
        return "no operator can read Snapshots; solve each such task by itself"
