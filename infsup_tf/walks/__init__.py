"""Random walks of the diffusion that a problem generates."""
