"""What one point's step is made of; the optax transformation; and the bias sweep."""
