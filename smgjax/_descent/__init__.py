"""Methods that move one point: SMG, MG, the optax transformation and the bias sweep."""
