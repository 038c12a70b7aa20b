"""The default architecture, whose conditioners read the prompt once and give the coefficients of a coupling flow."""

from typing import Final

import flax.linen as nn
from jax.flatten_util import ravel_pytree

from nfist_jax.flow.stack import CouplingStack, StackWeights
from nfist_jax.operators.layers import NumberConditioner
from nfist_jax.operators.sites import SiteConditioner
from nfist_jax.problems.task import Task
from nfist_jax.prompts.general import general_prompt
from nfist_jax.prompts.table import encoder_for
from nfist_jax.prompts.task_numbers import VaryingNumbers, standardised_numbers

# The name of the weights of the conditioner that splits the population.
SITE_CONDITIONER: Final = "sites"


class SymmetricModel(nn.Module):
    """A network that sees only per-axis numbers and inner products, so that its weights serve every dimension."""

    has_sites: bool
    keeps_proportions: bool

    @nn.compact
    def __call__(self, task: Task) -> CouplingStack:
        encoder = encoder_for(task)
        prompt = encoder.prompt()
        if not self.has_sites:
            prompt = prompt._replace(sites=None)
        if self.keeps_proportions:
            prompt = encoder.with_proportions(prompt)
        assert prompt.axis_tokens is not None
        flow = prompt.initial_flow()
        zeros = flow.weights.affine
        affine = NumberConditioner(zeros[0].size, name="axes")(prompt.axis_tokens).reshape(zeros.shape)
        ridges = None if prompt.sites is None else SiteConditioner(name=SITE_CONDITIONER)(prompt)
        return flow._replace(weights=StackWeights(affine, ridges))


class GeneralModel(nn.Module):
    """A network for any problem, at one shape of task. Its tokens are the numbers that vary within the family."""

    varying: VaryingNumbers
    has_couplings: bool

    @nn.compact
    def __call__(self, task: Task) -> CouplingStack:
        flow = general_prompt(task, has_couplings=self.has_couplings).initial_flow()
        zeros, unravel = ravel_pytree(flow.weights)
        numbers = standardised_numbers(task, self.varying)
        return flow._replace(weights=unravel(NumberConditioner(zeros.size, name="numbers")(numbers)))
