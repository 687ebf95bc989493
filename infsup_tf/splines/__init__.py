"""Adaptive B-splines for problems up to 3-D. U and V are splines on cells that are halved where
the error is, so the saddle point is a sparse system of equations.

`discretisation` holds what a solve keeps throughout, and `space` the splines on one tree of cells.
A `forms.Form` tests the residual blocks in that space, by `galerkin` or by `least_squares`.
`adaptation` solves with two degrees, estimates the error and refines. With time, `radau` steps the
equations of `semidiscrete`.
"""
