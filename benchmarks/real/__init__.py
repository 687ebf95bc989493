"""Problems whose data is chosen, so that nobody knows a formula for u."""
