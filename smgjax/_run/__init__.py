"""The front solvers' entry points, and the host's side of a run."""
