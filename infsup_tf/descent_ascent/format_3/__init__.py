"""What only a stored Keras model of format 3 needs. No new model or solve runs any of it.

With time, parameters or `Space`, such a file holds weights for fixed neurons, but not the neurons.
They are found again from the problem, so no later release may change what this package computes, or
the points that it draws.
"""
