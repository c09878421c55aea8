"""The experiments of Liu and Vicente's paper, one script each. See docs/reproduction.md.

A script's `main` writes CSV, and its `draw` makes the figures from that CSV alone.
"""
