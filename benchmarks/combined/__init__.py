"""Systems in time, and other problems that need several features at once."""
