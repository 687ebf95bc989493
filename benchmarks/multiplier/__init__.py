"""Obstacles, quantities and unknown fields: the problems in which V is not zero."""
