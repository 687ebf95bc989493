"""The lowest eigenpairs."""
