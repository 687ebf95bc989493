"""How far to trust U: the error estimate, `verify` and the report."""
