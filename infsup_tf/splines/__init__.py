"""Local units: splines on cells that are halved where U needs them, tested against themselves."""
