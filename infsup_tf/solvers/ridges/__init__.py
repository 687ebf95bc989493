"""How a ridge network starts, and how it grows."""
