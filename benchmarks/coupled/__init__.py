"""Systems, eigenvalues and fits to measurements."""
