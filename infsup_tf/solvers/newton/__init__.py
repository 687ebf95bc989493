"""Damped Gauss-Newton steps on a network that is chosen and grown from its residuals."""
