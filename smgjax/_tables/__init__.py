"""Reading and encoding users' files. It knows nothing of fairness."""

MAX_FEATURES = 5000  # inputs of a model, whose covariance is held as a dense matrix
