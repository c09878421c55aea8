"""The options that make Algorithm 2 literal, or give it the form of its authors' later code."""

from smgjax import archives, schedules

LITERAL = {"dominance": "strict"}
THINNED = {"end_steps": 2, "archive": archives.even}
# For the data sets: the default batch grows by 1% a step, and the first step size is longer.
GROWING = {"batch_size": schedules.geometric_batch(32), "step_size": 2.0}
