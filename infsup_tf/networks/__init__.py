"""The functions U and V and their derivatives. Nothing here knows of equations."""
