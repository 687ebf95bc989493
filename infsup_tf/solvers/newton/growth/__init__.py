"""Ways to enlarge a network without changing its function."""
