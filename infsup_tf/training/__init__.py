"""The discrete saddle problem, and the two methods that solve it."""
