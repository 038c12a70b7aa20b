"""The default architecture: the prompt is read once, into the coefficients of a flow."""

import flax.linen as nn
from jax.flatten_util import ravel_pytree

from nfist_jax.flow.stack import CouplingStack, StackWeights
from nfist_jax.operators.layers import NumberReader
from nfist_jax.operators.sites import SiteReader
from nfist_jax.problems.task import Task
from nfist_jax.prompts.general import general_prompt, varying_numbers
from nfist_jax.prompts.table import reading_of


class SymmetricModel(nn.Module):
    """Sees only per-axis numbers and inner products, so that one set of weights serves every dimension."""

    has_sites: bool
    keeps_proportions: bool

    @nn.compact
    def __call__(self, task: Task) -> CouplingStack:
        prompt = reading_of(task).prompt()
        if not self.has_sites:
            prompt = prompt._replace(sites=None)
        if self.keeps_proportions:
            prompt = reading_of(task).proportioned(prompt)
        assert prompt.axis_features is not None
        flow = prompt.blank_flow()
        blank = flow.weights.affine
        affine = NumberReader(blank[0].size, name="axes")(prompt.axis_features).reshape(blank.shape)
        return flow._replace(
            weights=StackWeights(affine, None if prompt.sites is None else SiteReader(name="sites")(prompt))
        )


class GeneralModel(nn.Module):
    """Serves any problem at one shape. Its tokens are the task's `varying` numbers: (position, centre, scale)."""

    varying: tuple[tuple[int, float, float], ...]
    has_couplings: bool

    @nn.compact
    def __call__(self, task: Task) -> CouplingStack:
        flow = general_prompt(task, has_couplings=self.has_couplings).blank_flow()
        blank, unravel = ravel_pytree(flow.weights)
        numbers = varying_numbers(task, self.varying)
        return flow._replace(weights=unravel(NumberReader(blank.size, name="numbers")(numbers)))
