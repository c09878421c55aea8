"""The one front loop, and the parts that make each solver of it."""
