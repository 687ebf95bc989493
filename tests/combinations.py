"""States a problem with any set of features, from a manufactured solution.

u is a function of ξ = ∫dx / a along the first axis, so that its flux is continuous wherever `a`
jumps. A system has a second field, which is 2u.
"""

import inspect

import numpy as np

import infsup_tf as isn

FEATURES = [
    "time",
    "waves",
    "parameter",
    "unknown",
    "space",
    "system",
    "nonlinear",
    "reads u",
    "boundary equation",
    "periodic",
    "piecewise",
    "grid",
    "point source",
    "integral",
    "eigen",
]
JUMP, CONTRAST, SOURCE, STRENGTH, SPEED = 0.5, 3.0, 0.3, 0.8, 1.5


def naming(function, leading, names):
    """A function of `leading` and of those names, which passes the names on as a dictionary."""

    def named(*arguments, **given):
        return function(*arguments, given)

    kind = inspect.Parameter.POSITIONAL_OR_KEYWORD
    listed = [inspect.Parameter(name, kind) for name in (*leading, *names)]
    named.__signature__ = inspect.Signature(listed)
    return named


class Manufactured:
    def __init__(self, features):
        self.has = has = set(features).__contains__
        self.order = 2 if has("waves") else int(has("time"))
        self.names = ["t"] * bool(self.order) + ["k"] * has("parameter")
        self.is_general = has("system") or has("nonlinear")  # then `c` jumps, as there is no `a`
        self.jumps = has("piecewise") or has("grid")
        self.a_beyond = CONTRAST if self.jumps and not self.is_general else 1.0
        has_walls = has("reads u") or has("boundary equation")
        self.dim = 2 if has("periodic") and has_walls else 1
        self.length = JUMP + (1 - JUMP) / self.a_beyond
        rate = 2 * np.pi / self.length
        self.mean_of_wave = (1 - self.a_beyond) * np.sin(rate * JUMP) / rate

    def a(self, x):
        return np.where(x[:, 0] < JUMP, 1.0, self.a_beyond)

    def shape(self, x, given):
        """The smooth part of u, and two derivatives by ξ."""
        xi, k = JUMP + (x[:, 0] - JUMP) / self.a(x), given.get("k", 0.7)
        if self.has("space"):
            value = np.exp(-k * xi**2)
            return value, -2 * k * xi * value, (4 * (k * xi) ** 2 - 2 * k) * value
        rate = 2 * np.pi / self.length
        wave = k * np.cos(rate * xi)
        return 2 + wave - k * self.mean_of_wave, -k * rate * np.sin(rate * xi), -(rate**2) * wave

    def kink(self, x):
        """Likewise for the part that the point source makes."""
        xi, strength = JUMP + (x[:, 0] - JUMP) / self.a(x), STRENGTH * self.has("point source")
        if self.has("space"):
            value = strength / 2 * np.exp(-abs(xi - SOURCE))
            return value, -np.sign(xi - SOURCE) * value, value
        away, bend = (xi - SOURCE) % self.length - self.length / 2, strength / self.length
        return bend * (away**2 - self.length**2 / 12) / 2, bend * away, bend + 0 * away

    def jet(self, x, given):
        """u, the flux a·u′, its derivative, and the highest derivative in time."""
        phase = SPEED * given.get("t", 0.0)
        amplitude = 1 + np.sin(phase) / 2
        rate = [0, SPEED * np.cos(phase) / 2, -(SPEED**2) * np.sin(phase) / 2][self.order]
        shape = self.shape(x, given)
        value, flux, bend = (amplitude * s + k for s, k in zip(shape, self.kink(x), strict=True))
        return value, flux, bend / self.a(x), rate * shape[0]

    def u(self, x, given):
        return self.jet(x, given)[0]

    def exact(self, x, given):
        return np.outer(self.u(x, given), [1, 2]) if self.has("system") else self.u(x, given)

    def eigenvalue(self, given):
        return 1 + given.get("k", 0.7) ** 2

    def weight(self, x):
        return 1 + 0.5 / (1 + x[:, 0] ** 2)

    def c(self, x, given):
        if self.has("eigen"):
            shape, xi = self.shape(x, given), JUMP + (x[:, 0] - JUMP) / self.a(x)
            k = given.get("k", 0.7)
            bend = 4 * (k * xi) ** 2 - 2 * k if self.has("space") else shape[2] / shape[0]
            return self.eigenvalue(given) * self.weight(x) + bend / self.a(x)
        beyond = CONTRAST if self.jumps and self.is_general else 1.0
        c = np.where(x[:, 0] < JUMP, 1.0, beyond) + given.get("k", 0.0)
        return c * (not self.has("integral"))

    def reaction(self, value, slope):
        if not self.has("nonlinear"):
            return 0.0
        return 0.02 * slope**2 if self.has("integral") else 0.1 * value**3

    def f(self, x, given):
        value, flux, bend, rate = self.jet(x, given)
        f = rate - bend + self.c(x, given) * value + self.reaction(value, flux)
        # At its true value of 1 the unknown adds nothing.
        extra = x[:, 0] * np.exp(-(x[:, 0] ** 2)) if self.has("space") else x[:, 0] - 0.5
        return (f + 20 * (given.get("q", 1.0) - 1) * extra) * (not self.has("eigen"))

    def datum(self, function, *more):
        return naming(function, ["x"], [*self.names, *more])

    def equation(self):
        fitted = ["q"] * self.has("unknown")

        def residual(x, u, factor, given):
            x, given = np.asarray(x), {name: np.asarray(own) for name, own in given.items()}
            value, slope = (
                u.value / factor,
                u.gradient[:, 0] / factor if self.has("integral") else 0,
            )
            total = self.c(x, given) * value + self.reaction(value, slope) - self.f(x, given)
            rate = [lambda: 0, lambda: u.dt, lambda: u.dtt][self.order]()
            return factor * total + rate - u.laplacian

        def residuals(x, u, v, given):
            exchange = v.value - 2 * u.value
            return [residual(x, u, 1, given) - 2 * exchange, residual(x, v, 2, given) + exchange]

        if self.has("system"):
            return isn.System(naming(residuals, "xuv", self.names + fitted), ["u", "v"])
        if self.has("nonlinear"):
            return isn.Residual(
                naming(lambda x, u, given: residual(x, u, 1, given), "xu", self.names + fitted)
            )
        a, lower, upper = 1.0, [0] * self.dim, [1] * self.dim
        if self.has("grid"):
            table = np.reshape([1.0, CONTRAST], [2, 1][: self.dim])
            a = isn.Grid(table, lower, upper, method="cells")
        if self.has("piecewise"):
            upper = [1000] * self.dim if self.has("space") else upper
            a = isn.Piecewise([(isn.Box([JUMP, *lower[1:]], upper), CONTRAST)], otherwise=a)
        c = naming(self.c, "x", ["k"] * self.has("parameter"))
        return isn.Elliptic(a=a, c=c, f=0 if self.has("eigen") else self.datum(self.f, *fitted))

    def conditions(self):
        has, last = self.has, f"x{self.dim - 1}+"
        fields = {"u": 1, "v": 2} if has("system") else {None: 1}
        found = [isn.Periodic(0)] * has("periodic")
        for field, factor in fields.items():

            def slope(x, given, factor=factor):
                return factor * self.jet(x, given)[1] / self.a(x) * given["normal"][:, 0]

            def radiating(x, given, factor=factor, slope=slope):
                return slope(x, given) + self.u(x, given) ** 3 - (given["u"] / factor) ** 3

            if has("reads u") and field != "v":
                face = last.replace("+", "-") if has("boundary equation") else last
                found.append(isn.Neumann(self.datum(radiating, "normal", "u"), face, field))
            is_covered = has("reads u") and has("boundary equation") and field != "v"
            if not (has("space") or is_covered or (has("periodic") and self.dim == 1)):
                g = 0 if has("eigen") else self.datum(slope, "normal")
                found.append(isn.Neumann(g, field=field))

        def oblique(x, u, *rest):
            normal, given = np.asarray(rest[-2]), {k: np.asarray(v) for k, v in rest[-1].items()}
            x = np.asarray(x)
            wanted = self.jet(x, given)[1] / self.a(x) * normal[:, 0] * (not has("eigen"))
            return u.gradient[:, self.dim - 1] * normal[:, -1] - wanted

        if has("boundary equation"):
            leading = ["x", *(fields if has("system") else "u"), "normal"]
            found.append(isn.BoundaryEquation(naming(oblique, leading, self.names), on=last))
        if has("integral"):
            x = (np.arange(4000)[:, None] + 0.5) / 4000
            found.append(isn.Integral(self.u(x, {}).mean(), field=next(iter(fields))))
        return found

    def domain(self):
        return isn.Space([0], 0.7) if self.has("space") else isn.Box([0] * self.dim, [1] * self.dim)

    def drawn(self, count, seed):
        rng = np.random.default_rng(seed)
        given = {"t": rng.uniform(0, 1, count), "k": rng.uniform(0.5, 1, count)}
        return self.domain().sample_interior(count, seed), {k: given[k] for k in self.names}

    def problem(self):
        has, keywords = self.has, {}
        keywords["parameters"] = [isn.Parameter("k", 0.5, 1)] * has("parameter")
        for order, name in enumerate(["initial", "initial_rate"][: self.order]):

            def start(x, given, factor=1, order=order):
                return factor * (SPEED / 2 * self.shape(x, given)[0] if order else self.u(x, given))

            first, second = (
                naming(own, "x", self.names[1:])
                for own in (start, lambda x, g, f=start: f(x, g, 2))
            )
            keywords |= {"time": (0, 1), name: [first, second] if has("system") else first}
        if has("unknown"):
            x, given = self.drawn(12, 1)
            keywords["parameters"].append(isn.Unknown("q", 1.2))
            field, values = "u" if has("system") else None, {k: given[k] for k in given if k != "t"}
            keywords["measurements"] = isn.Measurements(
                x, self.u(x, given), 1e-3, given.get("t"), field, values
            )
        if has("point source"):
            keywords["sources"] = [isn.PointSource([SOURCE], STRENGTH)]
        return isn.Problem(self.domain(), self.equation(), self.conditions(), **keywords)

    def normalised(self, x, given):
        """The lowest eigenfunction, with norm one under the weight."""
        lower, upper = (-8, 8) if self.has("space") else (0, 1)
        nodes = lower + (upper - lower) * (np.arange(4000)[:, None] + 0.5) / 4000

        def norm(k):
            squares = (self.exact(nodes, {"k": k}).reshape(len(nodes), -1) ** 2).sum(axis=1)
            return np.sqrt((upper - lower) * np.mean(self.weight(nodes) * squares))

        return (self.exact(x, given).T / list(map(norm, given.get("k", [0.7])))).T
