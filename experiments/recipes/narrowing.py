"""Setting one limit of an operator's range by hand, as to leave out tasks that it was trained on but solves poorly."""

import nfist_jax as nf
from nfist_jax.operators.coverage import TraitBound


def narrowed(operator: nf.Operator, trait: str, most: float) -> nf.Operator:
    boxes = (
        (*(bound for bound in box if bound.trait != trait), TraitBound(trait, 0.0, most)) for box in operator._coverage
    )
    return operator._replace(_coverage=tuple(boxes))
