"""Problems from control and dynamics that the solvers were not developed on."""

from typing import Any

import numpy as np
import tensorflow as tf
from scipy import integrate, special, stats

import infsup_tf as isn
from benchmarks.correlated.case import Array, Case, unseen_case
from benchmarks.correlated.draws import (
    legendre_rule,
    linear_transition,
    normal_points,
    positive_matrix,
)

STIFFNESS = np.array([[2.0, -1, 0], [-1, 2.3, -1.3], [0, -1.3, 1.3]])


def flowed(rate: Any, start: Array, duration: float) -> Array:
    """Returns each row of `start` after that time under y′ = rate(y), to a tolerance of 1e-11."""
    run = integrate.solve_ivp(
        lambda _, y: rate(y.reshape(start.shape)).ravel(),
        (0, duration),
        start.ravel(),
        "DOP853",
        [duration],
        rtol=1e-11,
        atol=1e-12,
    )
    return run.y.reshape(start.shape)


def rendezvous() -> Case:
    """The chance that a spacecraft under the Clohessy-Wiltshire equations and random thrust ends
    within a unit distance of its target. The reference integrates a normal density on that ball."""
    matrix = np.eye(6, k=3)
    matrix[3, 0], matrix[3, 4], matrix[4, 3], matrix[5, 2] = 3, 2, -2, -1
    noise, spread = np.array([0, 0, 0, 0.4, 0.3, 0.5]), [0.3, 0.5, 0.5, 0.3, 0.3, 0.3]

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.zeros(6), spread),
            isn.Diffusion(lambda x: x @ matrix.T, np.diag(noise)),
            time=(0, 1),
            terminal=lambda x: 1.0 * ((x[:, :3] ** 2).sum(axis=1) < 1),
        )

    def truth(x: Array, age: float = 1, nodes: int = 20) -> Array:
        flow, variance = linear_transition(matrix, np.diag(noise), age)
        (r, dr), (z, dz) = legendre_rule(0, 1, nodes), legendre_rule(-1, 1, nodes)
        circle = np.outer(np.sqrt(1 - z**2), np.exp(1j * np.pi * np.arange(2 * nodes) / nodes))
        sphere = np.stack([circle.real, circle.imag, z[:, None] + 0 * circle.real], axis=2)
        ball, density = (
            np.multiply.outer(r, sphere),
            stats.multivariate_normal(cov=variance[:3, :3]),
        )
        sums = [(r**2 * dr) @ density.pdf(ball - mean).sum(axis=2) @ dz for mean in x @ flow[:3].T]
        return np.pi / nodes * np.array(sums)

    return unseen_case("rendezvous", state, normal_points(np.zeros(6), spread, 1000), truth, 0)


def swing_equations() -> Case:
    """The integral of the squared frequency errors of three generators on a grid, after a fault.
    There is no noise, so the reference follows the trajectories."""
    lines = np.array([[0, 0.8, 0.4], [0.8, 0, 0.6], [0.4, 0.6, 0]])
    bus, power, damping = np.array([1.2, 0.7, 1]), np.array([0.5, 0.3, -0.2]), [0.4, 0.6, 0.5]

    def drift(x: Array) -> Array:
        angles, speeds = x[:, :3], x[:, 3:6]
        flows = (lines * np.sin(angles[:, :, None] - angles[:, None])).sum(axis=2)
        return np.hstack([speeds, power - bus * np.sin(angles) - flows - damping * speeds])

    def cost(x: Array) -> Array:
        return (x[:, 3:6] ** 2).sum(axis=1)

    def state() -> isn.Problem:
        equation = isn.Diffusion(drift, 0, source=cost)
        return isn.Problem(isn.Space(np.zeros(6), 0.5), equation, time=(0, 2), terminal=0)

    def truth(x: Array, age: float = 2) -> Array:
        return flowed(lambda y: np.c_[drift(y), cost(y)], np.c_[x, np.zeros(len(x))], age)[:, 6]

    return unseen_case("swing-equations", state, normal_points(np.zeros(6), 0.5, 2000), truth, 0)


def coupled_pendulums() -> Case:
    """The least cost of calming three coupled pendulums by their torques, without noise. The
    reference solves Pontryagin's equations by shooting, with Newton's method."""
    springs = STIFFNESS / 2

    def drift(x: Array) -> Array:
        return np.hstack([x[:, 3:], -2 * np.sin(x[:, :3]) - x[:, :3] @ springs])

    def residual(x: Any, u: Any) -> Any:
        velocity = tf.concat([x[:, 3:], -2 * tf.sin(x[:, :3]) - x[:, :3] @ springs], axis=1)
        effort = tf.reduce_sum(u.gradient[:, 3:] ** 2, axis=1) / 2
        return u.dt + tf.reduce_sum(velocity * u.gradient + x**2 / 2, axis=1) - effort

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.zeros(6), 0.5),
            isn.Residual(residual),
            time=(0, 1),
            terminal=lambda x: (x**2).sum(axis=1) / 2,
        )

    def pontryagin(y: Array) -> Array:
        x, p, torques = y[:, :6], y[:, 6:12], -y[:, 9:12]
        forces = -2 * np.cos(x[:, :3]) * torques - torques @ springs
        cost = ((x**2).sum(axis=1) + (torques**2).sum(axis=1)) / 2
        return np.c_[drift(x) + np.c_[0 * torques, torques], np.c_[forces, -p[:, :3]] - x, cost]

    def truth(x: Array, age: float = 1) -> Array:
        start, nudges = np.c_[x, x, np.zeros(len(x))], 1e-6 * np.eye(7, 13, 5)
        nudges[0] = 0
        for _ in range(12):
            rows = (start[:, None] + nudges).reshape(-1, 13)
            ends = flowed(pontryagin, rows, age).reshape(-1, 7, 13)
            misses = ends[:, :, 6:12] - ends[:, :, :6]
            if abs(misses[:, 0]).max() < 1e-10:
                return ends[:, 0, 12] + (ends[:, 0, :6] ** 2).sum(axis=1) / 2
            jacobians = (misses[:, 1:] - misses[:, :1]).swapaxes(1, 2) / 1e-6
            start[:, 6:12] -= np.linalg.solve(jacobians, misses[:, 0, :, None])[:, :, 0]
        raise RuntimeError("The shooting method did not converge.")

    return unseen_case("coupled-pendulums", state, normal_points(np.zeros(6), 0.5, 500), truth, 0)


def reachable_set() -> Case:
    """A level-set function of the states from which a vehicle of bounded speed in a wind can reach
    an ellipsoid in eight dimensions. The reference minimises the terminal function on the ball that
    can be reached, by bisection on the Lagrange multiplier."""
    rng, dim = np.random.default_rng(10), 8
    shape, wind = positive_matrix(rng, dim, 0.3, 3), rng.normal(0, 0.2, dim)

    def terminal(x: Array) -> Array:
        return np.sqrt(1 + (x @ shape * x).sum(axis=1)) - 1.5

    def residual(x: Any, u: Any) -> Any:
        speed = tf.sqrt(tf.reduce_sum(u.gradient**2, axis=1) + 1e-16)
        return u.dt + tf.reduce_sum(u.gradient * wind, axis=1) - speed

    def state() -> isn.Problem:
        space = isn.Space(np.zeros(dim), 1)
        return isn.Problem(space, isn.Residual(residual), time=(0, 1), terminal=terminal)

    def truth(x: Array, age: float = 1) -> Array:
        curvatures, axes = np.linalg.eigh(shape)
        y, logs = (x + age * wind) @ axes, np.zeros((len(x), 1))
        for width in 20 * 0.5 ** np.arange(55):
            move = y * curvatures / (curvatures + np.exp(logs))
            logs += width * np.sign(np.linalg.norm(move, axis=1, keepdims=True) - age)
        return terminal((y - move) @ axes.T)

    return unseen_case("reachable-set", state, normal_points(np.zeros(dim), 1, 2000), truth, 0)


def mixture_logs(x: Array, means: Array, covariances: list[Array]) -> Array:
    """Returns the logarithm of the density of an even mixture of normal distributions."""
    logs = [
        stats.multivariate_normal(*own).logpdf(x) for own in zip(means, covariances, strict=True)
    ]
    return special.logsumexp(np.reshape(logs, (len(means), -1)), axis=0) - np.log(len(means))


def shaken_building() -> Case:
    """The density of the displacements and velocities of three storeys under random forces, from
    two clusters of states. Each cluster stays normal, which gives the reference."""
    matrix = np.block([[np.zeros((3, 3)), np.eye(3)], [-STIFFNESS, -0.2 * STIFFNESS]])
    noise = np.pad(0.3 * np.eye(3) + 0.2, (3, 0))
    means = np.array([[0.3, 0.6, 0.8, 0, 0, 0], [-0.5, 0, 0.2, 0.4, -0.3, -0.5]])

    def truth(x: Array, age: float = 1) -> Array:
        flow, variance = linear_transition(matrix, noise, age)
        return np.exp(mixture_logs(x, means @ flow.T, [0.3 * flow @ flow.T + variance] * 2))

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.zeros(6), 0.7),
            isn.FokkerPlanck(lambda x: x @ matrix.T, noise),
            time=(0, 1),
            initial=lambda x: np.exp(mixture_logs(x, means, [0.3 * np.eye(6)] * 2)),
        )

    return unseen_case("shaken-building", state, normal_points(np.zeros(6), 0.7, 20_000), truth, 1)


def noised_mixture() -> Case:
    """The log density of five clusters in 30 dimensions under the noising process of a generative
    diffusion model. Each cluster stays normal, which gives the reference."""
    rng, dim = np.random.default_rng(12), 30
    means = rng.normal(0, 0.5, (5, dim))
    covariances = [positive_matrix(rng, dim, 0.3, 1.5) for _ in means]

    def residual(x: Any, u: Any) -> Any:
        return u.dt - u.laplacian - tf.reduce_sum(u.gradient * (u.gradient + x), axis=1) - dim

    def state() -> isn.Problem:
        return isn.Problem(
            isn.Space(np.zeros(dim), 1),
            isn.Residual(residual),
            time=(0, 0.5),
            initial=lambda x: mixture_logs(x, means, covariances),
        )

    def truth(x: Array, age: float = 0.5) -> Array:
        decay = np.exp(-age)
        widened = [np.eye(dim) + decay**2 * (own - np.eye(dim)) for own in covariances]
        return mixture_logs(x, decay * means, widened)

    return unseen_case("noised-mixture", state, normal_points(np.zeros(dim), 1, 4000), truth, 0.5)
