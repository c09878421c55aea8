"""From a front to a decision: selecting a point, polishing it, and its rates of exchange."""
