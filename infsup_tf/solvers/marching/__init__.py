"""The Newton method for time, parameters and the whole space, slab by slab."""
