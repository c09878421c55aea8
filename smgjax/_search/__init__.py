"""The search for a whole front. It asks for values and Jacobians, and calls no objective."""
