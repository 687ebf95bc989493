"""The Newton method for time, parameters and the whole space, window by window."""
