"""Equations, boundary conditions and their data, and the checks on them."""
