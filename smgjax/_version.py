"""Raise the version with any change to the search: checkpoints tell releases apart by it."""

__version__ = "0.16.1"
