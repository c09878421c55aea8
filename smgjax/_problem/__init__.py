"""Stating a problem, and evaluating it."""
