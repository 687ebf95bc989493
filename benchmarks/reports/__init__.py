"""Problems of the kinds that users of other solvers report."""
