"""Problems, gradient estimators and the multi-gradient step."""
