"""A Pareto set as a function of the preferences: its form, its training and its front."""
