"""A finished solution: evaluation, error estimate, storage and export."""
