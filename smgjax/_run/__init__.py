"""The loops around the algorithms, and the host's side of a run."""
