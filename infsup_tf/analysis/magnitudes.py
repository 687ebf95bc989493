"""The typical sizes of u and of each equation, read from the problem's data."""

from functools import partial

import numpy as np

from infsup_tf.common.arguments import Array
from infsup_tf.geometry.cube_points import CubePoints
from infsup_tf.geometry.domain import HIGH_DIMENSION, Domain
from infsup_tf.geometry.partition import locate
from infsup_tf.networks.field import Field
from infsup_tf.networks.jets import JetRequest
from infsup_tf.networks.poles import Poles
from infsup_tf.networks.scales import Inputs, Unknowns
from infsup_tf.numerics.norms import finite, rms
from infsup_tf.problem.data import scalars
from infsup_tf.problem.equations import Coefficients, Elliptic, with_slopes
from infsup_tf.problem.nonlinear import NonlinearDiffusion
from infsup_tf.problem.problem import Problem

_UNEVEN = 30  # times its usual size, as on an axis: a nonlinear operator is then weighed by point


def _widths(domain: Domain) -> Array:
    return domain.half_widths if domain.dim < HIGH_DIMENSION else domain.spread


def inputs_for(domain: Domain) -> Inputs:
    """Returns the scaling that maps the domain into [-1, 1]."""
    length = float(domain.half_widths.max())
    return Inputs(domain.middle, length, length / _widths(domain))


class Magnitudes:
    """`inputs` map the domain into [-1, 1], and `unknowns` u to about size one. A row's gain is the
    reciprocal of what its operator does to the smoothest mode that fits the domain."""

    def __init__(self, problem: Problem) -> None:
        self.problem, domain = problem, problem.domain
        self._waves = np.pi / 2 / _widths(domain)
        count = int(np.clip(2**17 // domain.dim**2, 64, 2048))
        regions = problem.regions
        points = [region.sample_interior(count, seed=0) for region in regions]
        pde = [
            m.coefficients(x, r) for m, x, r in zip(problem.materials, points, regions, strict=True)
        ]

        surface = problem.surface
        drawn = surface.draw(max(count, 4 * domain.dim), CubePoints(domain.dim, seed=0))
        outer = problem.boundary_map.is_outer[drawn.pieces]
        x, normals, shares, pieces = (column[outer] for column in drawn)
        alpha, beta, kappa, g = problem.boundary_map.data(x, pieces, normals=normals)
        poles = poles_of(problem)
        self._dirichlet_share = 1.0
        strengths = [
            float(np.mean(self._diffusion(t.second)) / np.sum(self._waves**2)) for t in pde
        ]
        owners = surface.sides[pieces, 0]
        slope = abs(normals) @ self._waves

        # The constant that best fits the conditions, then the size of what is left of the data.
        size = abs(alpha) + (abs(beta) + kappa * np.where(strengths, strengths, 1)[owners]) * slope
        size = np.where(size, size, 1)
        pull = alpha / size
        if domain.dim >= HIGH_DIMENSION:
            # The smoothest mode bends only along the axes whose ends hold u, or along one.
            self._dirichlet_share = max(float(np.average(pull**2, weights=shares)), 1 / domain.dim)
        offset = (
            float(np.sum(shares * pull * g / size) / np.sum(shares * pull**2))
            if pull.any()
            else 0.0
        )
        self.inputs = inputs_for(domain)
        self.unknowns = Unknowns(regions, offset, poles=poles)
        from_boundary = rms((g - alpha * offset) / size, shares)
        from_boundary *= from_boundary > 1e-13 * abs(offset)

        self._nonlinear_size, self._diffusivity, self._spread = 0.0, 1.0, from_boundary
        self._is_uneven = False
        if not problem.equation.is_linear:
            sizes = self._size(self._linearised(pde[0], points[0], spread=0))
            self._is_uneven = bool(sizes.max() > _UNEVEN * np.median(sizes) > 0)
            pde = [self._linearised(t, y) for t, y in zip(pde, points, strict=True)]
            self._nonlinear_size = float(np.mean([self._size(t) for t in pde])) or 1.0
            if self._is_uneven:
                self._nonlinear_size = float(np.median(self._size(pde[0]))) or 1.0
            if isinstance(problem.equation, NonlinearDiffusion):
                self._diffusivity = float(np.mean(abs(pde[0].second))) or 1.0
                size = np.where(kappa, size * self._diffusivity, size)
                from_boundary = from_boundary and rms((g - alpha * offset) / size, shares)
                from_boundary = from_boundary or rms(kappa * g / size, shares)
            strengths = [1.0] * len(pde)
        # A good conductor carries a large flux on a small gradient, so its rows weigh more.
        self.contrasts = (
            np.array(strengths) / min(strengths) if all(strengths) else np.ones(len(strengths))
        )
        self._boosts = np.sqrt(self.contrasts)
        from_boundary /= self._dirichlet_share**0.5
        from_source = [rms((t.source - t.value * offset) / self._row_size(t)) for t in pde]
        scale = max(from_boundary, rms(np.array(from_source), problem.partition.volume_shares))
        if everywhere := _poles(problem):  # what the boundary does to them is about as large
            scale = max(scale, rms(everywhere.jet(x, JetRequest("value", domain.dim))[0], shares))
            scale = max(scale, abs(everywhere.weights).max())
        self.unknowns = self.unknowns._replace(scale=float(scale or abs(offset) or 1.0))

    def _diffusion(self, second: Array) -> Array:
        if second.ndim == 3:
            return abs(np.einsum("nii->ni", second)) @ self._waves**2
        return abs(second) * np.sum(self._waves**2)

    def _size(self, pde: Coefficients) -> Array:
        drift = np.linalg.norm(pde.gradient * self._waves, axis=1)
        return self._dirichlet_share * self._diffusion(pde.second) + drift + abs(pde.value)

    def _row_size(self, linear: Coefficients) -> Array:
        own = self._size(linear) * (self._is_uneven or not self._nonlinear_size)
        return np.maximum(self._nonlinear_size, own)

    def linear_coefficients(self, x: Array, region: int) -> Coefficients:
        pde = self.problem.materials[region].coefficients(x, self.problem.regions[region])
        return pde if self.problem.equation.is_linear else self._linearised(pde, x)

    def driven_by_source(self, visits: Array, duration: Array) -> Array:
        """Roughly what the source adds to u along walks, from their visits (n, k, d)."""
        x = visits.reshape(-1, visits.shape[2])
        owners, rates = locate(self.problem.regions, x), np.zeros(len(x))
        for region in np.unique(owners):
            material, here = self.problem.materials[region], x[owners == region]
            if isinstance(material, Elliptic):  # which spares the slope of `a`
                c, f = (scalars(name, material.data[name], here) for name in "cf")
                pde = Coefficients(c, here, material.conductivity(here), f, {})
            else:
                pde = self.linear_coefficients(here, region)
            a = self._diffusion(pde.second) / np.sum(self._waves**2)
            source = pde.source - pde.value * self.unknowns.offset
            rates[owners == region] = source / np.where(a, a, np.inf)
        return duration * rates.reshape(len(visits), -1).mean(axis=1)

    def _linearised(self, pde: Coefficients, x: Array, spread: float = 1) -> Coefficients:
        """A linear equation like the nonlinear one, for u near the range of its boundary values."""
        request, offset = JetRequest(self.problem.derivatives, x.shape[1]), self.unknowns.offset
        part = partial(self.problem.materials[0].nonlinear_part, x, pde.extras)
        flat = np.zeros(x.shape), np.zeros((len(x), request.seconds))
        source = pde.source - with_slopes(part, np.full(len(x), offset), *flat)[0]
        slopes = with_slopes(
            part, offset + spread * self._spread * np.linspace(-1, 1, len(x)), *flat
        )[1]
        source, slopes = (finite(a) for a in (source, slopes))
        value, first, second = request.split(slopes)
        strength = second.sum(axis=0) / (request.dim if request.kind == "hessian" else 1)
        sign = -1 if strength.sum() > 0 else 1  # so that it reads -aΔu + ... with a > 0
        parts = value, first.T, strength, source + value * offset
        return Coefficients._make([*(sign * part for part in parts), {}])

    def interior_gain(self, pde: Coefficients, x: Array, region: int) -> Array:
        size = self._nonlinear_size or self._size(pde)
        if self._is_uneven:
            size = np.maximum(size, self._size(self._linearised(pde, x, spread=0)))
        return self._boosts[region] / np.where(size, size, 1)

    def boundary_gain(self, coefficients: Array, conducts: Array) -> Array:
        """From rows (n, channels, regions) in the user's units; `conducts` marks a factor q."""
        values = abs(coefficients[:, 0])
        waves = self._waves[: coefficients.shape[1] - 1, None]
        slopes = np.linalg.norm(coefficients[:, 1:] * waves, axis=1)
        slopes *= np.where(conducts, self._diffusivity, 1)[:, None] * self._dirichlet_share**0.5
        size = (values + slopes / self._boosts).max(axis=1)
        return 1 / np.where(size, size, 1)


def poles_of(problem: Problem) -> Poles | None:
    """A rough `a` has no fundamental solution; the weak form takes the sources as they are."""
    return None if problem.is_rough else _poles(problem)


def with_poles_of(problem: Problem, u: Field) -> Field:
    """A U of a like problem, whose sources may differ."""
    poles = u.unknowns.poles and poles_of(problem)
    return Field(u.inputs, u.unknowns._replace(poles=poles), u.terms)


def _poles(problem: Problem) -> Poles | None:
    if not problem.sources:
        return None
    centers = np.array([source.at for source in problem.sources])
    owners, conductivities = locate(problem.regions, centers), []
    for center, owner in zip(centers, owners, strict=True):
        a = problem.materials[owner].conductivity(center[None])[0]
        conductivities.append((a + a.T) / 2 if a.ndim else a * np.eye(problem.dim))
    strengths = np.array([source.strength for source in problem.sources])
    length = float(problem.domain.half_widths.max())
    return Poles.of(centers, strengths, np.array(conductivities), length)
