"""The loop, and the solvers that it runs."""
