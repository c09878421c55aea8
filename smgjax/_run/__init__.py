"""The host's side of a run: compiling a method, the loop, checkpoints and warnings."""
