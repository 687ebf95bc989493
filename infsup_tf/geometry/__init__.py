"""Shapes, set operations and sampling, in NumPy alone."""
