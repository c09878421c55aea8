"""Why a run ended."""

import enum

from smgjax._types import Bool, Int


class Status(enum.IntEnum):
    """Why a run ended. A result's `status` is an integer array that compares equal to one of these.

    >>> import smgjax
    >>> smgjax.Status(0).name, smgjax.Status.CONVERGED.message
    ('CONVERGED', 'Converged.')
    """

    CONVERGED = 0
    BUDGET_SPENT = 1
    LIST_FULL = 2
    RUNNING = 3
    INTERRUPTED = 4
    STALLED = 5
    DIVERGED = 6
    NO_FINITE_POINT = 7
    NO_GRADIENT = 8
    UNBOUNDED = 9
    INFEASIBLE = 10
    MAYBE_LOCAL = 11
    PLATEAU = 12
    BLURRED = 13

    @property
    def message(self) -> str:
        """The cause in words, and the remedy where there is one."""
        return _MESSAGES[self]


def is_usual_end(status: Int) -> Bool:
    """Whether a search of `pareto_front` settled or spent its budget, and so did not fail."""
    return (status <= Status.BUDGET_SPENT) | (status == Status.MAYBE_LOCAL)


_MESSAGES = {
    Status.CONVERGED: "Converged.",
    Status.BUDGET_SPENT: "Stopped at the limit on iterations or time; a higher limit may improve "
    "on this.",
    Status.LIST_FULL: "Stopped because the list reached its limit on points.",
    Status.RUNNING: "Still running.",
    Status.INTERRUPTED: "Interrupted; this is the front so far.",
    Status.STALLED: "No step lowers every objective: this point is as good as rounding allows, "
    "or an objective is not smooth here.",
    Status.DIVERGED: "The iterates diverged; x is the last finite one. Lower step_size, or see "
    "whether a weighting or gradients of your own give NaN, as famo does below its floor.",
    Status.NO_FINITE_POINT: "The objectives were NaN or infinite at every point tried. "
    "Check the data, that the constraints have a point in common, and that x0 and the bounds lie "
    "where the objectives are finite.",
    Status.NO_GRADIENT: "The gradients are NaN or give no direction, so the result may be far from "
    "optimal. Look for a step function, for a NaN in the branch that a jnp.where leaves unused, "
    "or for a batch_size that varies on a loss that is no mean over its rows. In place of "
    "rounding, give the Problem choices.",
    Status.UNBOUNDED: "The front runs off to infinity. Check the objectives' signs, since all are "
    "minimised but those in maximize, or give bounds.",
    Status.INFEASIBLE: "No point was found that meets the constraints and limits. Loosen them, "
    "widen any bounds or region, or give a feasible point as x0 or in starts.",
    Status.MAYBE_LOCAL: "The front has settled, but it may be a local one: there are more "
    "valleys, pieces of the feasible set or designs than the search could try. Compare several "
    "keys, or run longer with tol=0.",
    Status.PLATEAU: "Training has levelled off, but the set is not shown to be the true one. More "
    "steps, or a higher degree, may still gain.",
    Status.BLURRED: "Rounding blurs this front: an objective changes too little beside its size. "
    "Subtract its constant part, or call jax.config.update('jax_enable_x64', True) for float64 "
    "before you build the problem.",
}
