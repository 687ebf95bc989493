"""Diffusions that end at walls which are not square to the axes: G9 and G10."""

from functools import partial

import numpy as np
from scipy import linalg, special

import infsup_tf as isn
from benchmarks.correlated.case import Array, Case, Reference
from benchmarks.correlated.draws import (
    factor_covariance,
    frame,
    generator,
    normal_density,
    normal_points,
    positive_matrix,
    principal_root,
    turned_name,
)

BARRIER = 90


def down_and_out(
    price: Array, age: float, variance: float, rate: float, strike: float
) -> tuple[Array, Array]:
    """Returns the value V of a knock-out call on one asset S by the method of images, and S²V″."""
    deviation, power = np.sqrt(variance * age), 1 - 2 * rate / variance

    def call(s: Array) -> tuple[Array, Array, Array]:
        d = (np.log(s / strike) + rate * age) / deviation + deviation / 2
        first = s * special.ndtr(d)
        value = first - strike * np.exp(-rate * age) * special.ndtr(d - deviation)
        return value, first, s * normal_density(d) / deviation

    value, _, second = call(price)
    image, image_first, image_second = call(BARRIER**2 / price)
    weight = (price / BARRIER) ** power
    image_second += (power - 1) * (power * image - 2 * image_first)
    return value - weight * image, second - weight * image_second


def knock_out(draw: int) -> Case:
    """G9 is a call over one year on the mean of five correlated prices, which is void once that
    mean falls to 90.

    The reference is the closed form for one asset with the mean's present variance, plus the
    expected integral of that formula's residual along simulated paths. Paths are weighted by a
    Brownian bridge's chance of staying above the barrier. On draw 0 the noise is 1.2e-4 and the
    floor 5e-5. Four times the steps change u by no more than the noise.
    """
    rng, dim = generator(9, draw), 5
    covariance = factor_covariance(rng, rng.uniform(0.15, 0.4, dim), 2)
    rate, strike = rng.uniform(0.01, 0.05), rng.uniform(95, 105)
    center, spread = np.full(dim, 100.0), 10.0

    def state() -> isn.Problem:
        above = isn.Polytope(np.full((1, dim), -1 / dim), [-BARRIER], name="barrier")
        return isn.Problem(
            isn.Space(center, spread, lower=0) & above,
            isn.Diffusion(
                lambda s: rate * s, lambda s: covariance * s[:, :, None] * s[:, None], rate
            ),
            isn.Dirichlet(0, on="barrier"),
            time=(0, 1),
            terminal=lambda s: np.maximum(s.mean(axis=1) - strike, 0),
        )

    def points(rng: np.random.Generator) -> Array:
        x = normal_points(center, spread, 200, lower=0)(rng)
        return x[x.mean(axis=1) > BARRIER][:100]

    def mean_and_variance(prices: Array) -> tuple[Array, Array]:
        total = prices @ np.ones(dim)
        return total / dim, np.einsum("ij,ij->i", prices @ covariance, prices) / total**2

    def truth(x: Array, steps: int = 40, paths: int = 4000, seed: int = 0) -> Reference:
        rng, root, found = np.random.default_rng(seed), principal_root(covariance), []
        for spot in x:
            prices, alive, sums = np.tile(spot, (paths, 1)), np.ones(paths), np.zeros(paths)
            mean, variance = mean_and_variance(prices)
            formula = partial(down_and_out, variance=variance[0], rate=rate, strike=strike)
            start, frozen = formula(mean[0], 1)[0], variance[0]
            for k in range(steps):  # the midpoint rule in time
                dt, t = (1 if k else 0.5) / steps, (k + 0.5) / steps
                shocks = np.sqrt(dt) * rng.normal(size=prices.shape) @ root.T
                prices *= np.exp((rate - np.diag(covariance) / 2) * dt + shocks)
                height, before = np.log(mean / BARRIER), variance
                mean, variance = mean_and_variance(prices)
                mean = np.maximum(mean, BARRIER)
                alive *= -np.expm1(-4 * height * np.log(mean / BARRIER) / (before + variance) / dt)
                residual = (variance - frozen) / 2 * formula(mean, 1 - t)[1]
                sums += np.exp(-rate * t) * alive * residual / steps
            found.append((start + sums.mean(), sums.std(ddof=1) / np.sqrt(paths)))
        return dict(zip(("u", "noise"), np.transpose(found), strict=True))

    return Case(f"G9/{draw}", state, points, truth, 2e-3, t=0)


def interval_survival(y: Array, t: float) -> Array:
    """Returns the chance that a standard Brownian motion from y stays in (-1, 1) until t."""
    k = np.arange(6).reshape(-1, *[1] * y.ndim)
    if t < 0.5:
        images = sum(special.erfc((2 * k + 1 + side * y) / np.sqrt(2 * t)) for side in (-1, 1))
        return 1 - ((-1) ** k * images).sum(axis=0)
    waves = (k + 0.5) * np.pi
    return (2 * (-1) ** k / waves * np.cos(waves * y) * np.exp(-(waves**2) * t / 2)).sum(axis=0)


def cube_exit(draw: int, turned: bool = True) -> Case:
    """G10-cube is the mean time that a Brownian motion takes to leave a turned 8-cube.

    The chance of survival is a product over the cube's axes, and is integrated by the trapezoidal
    rule in the logarithm of time. Half the spacing changes u by 1e-10.
    """
    rng, dim = generator(10, draw), 8
    axes, half, variance = frame(rng, dim, turned), rng.uniform(0.5, 1.5), rng.uniform(0.5, 2)

    def state() -> isn.Problem:
        if turned:
            cube = isn.Polytope(np.r_[axes.T, -axes.T], np.full(2 * dim, half))
        else:
            cube = isn.Box([-half] * dim, [half] * dim)
        return isn.Problem(cube, isn.Diffusion(covariance=variance, source=1), isn.Dirichlet(0))

    def truth(x: Array, spacing: float = 0.25) -> Array:
        y, times = x @ axes / half, np.exp(np.arange(-24, 2, spacing))
        total = sum(t * interval_survival(y, t).prod(axis=1) for t in times)
        return half**2 / variance * spacing * total

    def points(rng: np.random.Generator) -> Array:
        return rng.uniform(-half, half, (4000, dim)) @ axes.T

    return Case(turned_name("G10-cube", draw, turned), state, points, truth, 1e-4)


def wall_products(distances: Array, cosines: Array, lengths: Array) -> tuple[Array, Array]:
    """Returns Π tanh(distance / length) over the faces and half its Laplacian, each with a column
    for every length. `cosines` has the products of the faces' normals, with a zero diagonal."""
    factors = np.tanh(distances / lengths[:, None, None])
    slopes = (1 - factors**2) / lengths[:, None, None]
    logs, products = slopes / factors, factors.prod(axis=2)
    pairs = np.einsum("lnf,lnf->ln", logs @ cosines, logs)
    return products.T, (products * (pairs / 2 - slopes.sum(axis=2) / lengths[:, None])).T


def exit_times(
    x: Array, normals: Array, offsets: Array, walks: int, seed: int = 0, shell: float = 2e-3
) -> Reference:
    """Returns the mean times for a standard Brownian motion to leave normals @ x <= offsets.

    A sum of `wall_products` is first fitted to the equation. Its error vanishes on the walls and
    has its residual as a source, so walks on spheres estimate that error with little noise. Each
    ball's source is sampled from its Green's function. A small ball is sampled only now and then,
    with a weight that makes up for it. Walks stop at `shell` times the largest depth of x.

    On an 8-cube and on an equilateral triangle, this meets the closed forms within its noise.
    """
    rng, dim, sizes = np.random.default_rng(seed), x.shape[1], np.linalg.norm(normals, axis=1)
    starts, normals = (offsets - x @ normals.T) / sizes, normals / sizes[:, None]
    cosines, depth = normals @ normals.T - np.eye(len(normals)), starts.min(axis=1).max()
    basis = partial(wall_products, cosines=cosines, lengths=depth * np.geomspace(0.1, 4, 8))

    def sample_sources(distances: Array) -> tuple[Array, Array, Array]:
        """Walks from each row, and returns the walk, the weight and ½Δ(basis) of every sample."""
        owners, samples = np.arange(len(distances)), []
        radii, distances = distances.min(axis=1), distances.T.copy()
        while len(owners):
            steps = rng.normal(size=(dim, len(owners)))
            steps = normals @ (steps * (radii / np.sqrt((steps**2).sum(axis=0))))
            weights = np.maximum(radii, 0.6 * depth) ** 2
            chosen = np.flatnonzero(rng.random(len(owners)) * weights < radii**2)
            fractions = rng.random(len(chosen)) ** (1 / dim) * np.sqrt(rng.random(len(chosen)))
            inside = distances[:, chosen] + fractions * steps[:, chosen]
            samples.append((owners[chosen], weights[chosen] / dim, inside.T))
            distances += steps
            radii = distances.min(axis=0)
            going = radii > shell * depth
            owners, radii, distances = owners[going], radii[going], distances.compress(going, 1)
        owners, weights, inside = map(np.concatenate, zip(*samples, strict=True))
        parts = np.array_split(inside, len(inside) // 1000 + 1)
        return owners, weights, np.concatenate([basis(part)[1] for part in parts])

    _, weights, laplacians = sample_sources(starts.repeat(50, axis=0))
    fit = np.linalg.lstsq(weights[:, None] * laplacians, -weights)[0]
    values, noise = basis(starts)[0] @ fit, np.zeros(len(x))
    for k, start in enumerate(starts):
        owners, weights, laplacians = sample_sources(np.tile(start, (walks, 1)))
        sums = np.bincount(owners, weights * (1 + laplacians @ fit), walks)
        values[k] += sums.mean()
        noise[k] = sums.std(ddof=1) / np.sqrt(walks)
    return {"u": values, "noise": noise}


def simplex_exit(draw: int) -> Case:
    """G10-simplex is the mean exit time of a Brownian motion from a regular 6-simplex that has been
    stretched by factors of 0.8 to 1.25 along random axes, and turned.

    The reference is `exit_times`. On draw 0 its noise is about 7e-4, and the floor 3e-4.
    """
    rng, dim = generator(10, draw), 6
    regular = linalg.helmert(dim + 1).T
    vertices = regular @ positive_matrix(rng, dim, 0.8, 1.25) @ frame(rng, dim)
    barycentric = np.linalg.inv(np.column_stack([np.ones(dim + 1), vertices]))
    normals, offsets = -barycentric[1:].T, barycentric[0]

    def state() -> isn.Problem:
        simplex = isn.Polytope(normals, offsets)
        return isn.Problem(simplex, isn.Diffusion(source=1), isn.Dirichlet(0))

    return Case(
        f"G10-simplex/{draw}",
        state,
        lambda rng: rng.dirichlet(np.ones(dim + 1), 128) @ vertices,
        partial(exit_times, normals=normals, offsets=offsets, walks=6000),
        3e-3,
    )


def dense_exit(draw: int) -> Case:
    """G10-dense is the mean exit time from a 10-cube, under a dense covariance of condition 20.

    The reference is `exit_times`, in the coordinates that make the covariance the identity. On draw
    0 its noise is about 1.5e-3, which is subtracted, and the floor about 8e-4.
    """
    dim = 10
    covariance = positive_matrix(generator(10, draw), dim, 0.2, 4)
    root = np.linalg.cholesky(covariance)

    def state() -> isn.Problem:
        equation = isn.Diffusion(covariance=covariance, source=1)
        return isn.Problem(isn.Box([-1] * dim, [1] * dim), equation, isn.Dirichlet(0))

    def truth(x: Array, walks: int = 8000, **options: float) -> Reference:
        whitened = np.linalg.solve(root, x.T).T
        return exit_times(whitened, np.r_[root, -root], np.ones(2 * dim), walks, **options)

    return Case(f"G10-dense/{draw}", state, lambda rng: rng.uniform(-1, 1, (64, dim)), truth, 5e-3)
