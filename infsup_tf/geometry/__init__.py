"""Shapes, set operations and sampling, without TensorFlow."""
