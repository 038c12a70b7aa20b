"""The reasons that an answer may not be trusted, as values, and the only code that puts them into words."""

import enum
from typing import Any, NamedTuple


class Kind(enum.Enum):
    """The kinds of doubt. Each value is the template of a sentence.

    A stored solution holds a kind's position in this list, so a new kind goes last.
    """

    MISFIT = (
        "cloud {0:.0f} of {1:.0f} is not fitted well: along {3} it is off by {2:.0%} of its std. Take logs of "
        "skewed columns, drop any that are almost constant, keep fewer columns, or give a Mixture"
    )
    ORPHANS = (
        "{0:.0%} of snapshot {1:.0f} lies beyond the reach of any ancestor at a growth_length of {2:.3g}, and grows "
        "from nothing; raise growth_length"
    )
    MISSED_TARGET = "the final law is still {0:.2g} nats from the target; {remedy}"
    LOOSE_ENDS = "its streams could not follow the task's laws, and are off by {0:.2g}; solve it afresh"
    NOT_FINITE = "its cost is not finite; check the task's costs and scales"
    NOT_CONVEX = (
        "its running cost is not convex in the control, so switching between controls may be cheaper still; give that "
        "cost's convex hull"
    )
    GAP = (
        "it is above the optimum by {0} {1:.2%} of {3}, beyond the tolerance of {2:.2%}; {remedy}, or accept it with "
        "a larger tolerance"
    )
    EXPLOITABLE = (
        "an agent could save {0} {1:.2%} of {3} by deviating, beyond the tolerance of {2:.2%}, so the game may "
        "cycle or diverge; {remedy}, or solve a game with a weaker coupling first and give that as near"
    )
    NOISY = "its cost, {0:.4g}, is uncertain by {1:.2g}; {remedy}, or try another key"
    WORSE_THAN_IDLE = "it costs {0:.4g}, but doing nothing costs {1:.4g}; {remedy}"
    STRANDED = "{0:.0%} of its SDE paths do not arrive; lower gamma or the clearance, or lengthen the horizon"
    HELD_BACK = "the walls hold its SDE paths back, which costs {0:.0%} more than it states; {remedy}"
    NO_GAP = (
        "its gap cannot be estimated, which needs noise, standard dynamics, no growth and no very stiff drift; omit "
        "tolerance"
    )
    UNSETTLED = "its cost was still changing; {remedy}"
    DRIFTING = (
        "its population was still drifting, so the game may have no equilibrium, or one that is very sensitive; weaken "
        "the coupling"
    )
    TOO_FAST = "{0:.0%} of its agents start too fast to brake before a wall; start them slower, or farther off"
    SWINGING = (
        "its drift swings an agent to and fro about {0:.0f} times, which descent cannot follow, and its gap is not "
        "reliable; shorten the horizon to two swings, or take the swing out by a change of variables"
    )
    MISPLACED = (
        "cloud {0:.0f} of {1:.0f} is not fitted well: along {3} at least {2:.0%} of it is misplaced. Take logs of "
        "skewed columns, keep fewer columns, or give a Mixture"
    )


class Doubt(NamedTuple):
    """A doubt about an answer, which applies only if it `holds`. Under a trace, that flag is an array.

    The `figures` are the numbers that the kind's sentence quotes.
    """

    kind: Kind
    figures: tuple[Any, ...] = ()
    holds: Any = True


def _template_arguments(doubt: Doubt) -> tuple[Any, ...]:
    """Return the doubt's figures, with words in place of those that encode a choice."""
    if doubt.kind in (Kind.GAP, Kind.EXPLOITABLE):
        is_reliable, gap, tolerance, is_relative_to_cost = doubt.figures
        qualifier = "about" if is_reliable else "a roughly estimated"
        denominator = "its cost" if is_relative_to_cost else "its control's cost"
        return qualifier, gap, tolerance, denominator
    if doubt.kind in (Kind.MISFIT, Kind.MISPLACED):
        column_from_one = doubt.figures[3]  # Zero stands for a direction that is not a column.
        direction = f"column {column_from_one - 1:.0f} (counting from 0)" if column_from_one else "one direction"
        return *doubt.figures[:3], direction
    return doubt.figures


def describe_doubt(doubt: Doubt, steps: int) -> str:
    """Return the doubt's sentence, with the remedy that suits an answer after so many optimisation `steps`."""
    if steps:
        remedy = f"give refine={max(4 * steps, 1000)} for more steps"
    else:
        remedy = "try a larger gamma, or give any end that is not a Cloud as one"
    return doubt.kind.value.format(*_template_arguments(doubt), remedy=remedy)


def non_convergence_warning(doubt: Doubt, steps: int) -> str:
    """Return the text of the warning that an answer has not converged because of this doubt."""
    failure = f"the optimisation did not converge in {steps} steps" if steps else "the answer did not converge"
    return f"{failure}: {describe_doubt(doubt, steps)}"
