"""Measurements of accuracy, speed and memory, one script each. See docs/benchmarks.md."""
