"""Linear algebra, and sharing work between threads and replicas."""
