"""How soon qso.calibrate fits a curve, whether its errors are honest, and what long series cost it.

    python benchmarks/calibration.py simulations|coverage|series

`simulations` counts them until the smooth sum of squares at a simulated point has lost all but 10⁻⁵ of
its gap. With jitter it is enough to come within the deviation that the jitter gives that sum at its
least. The budget is 50(n + 1), and a miss counts as twice that. Each peer runs with and without its
setting for noise, and the better mean on each problem counts.
"""

import contextlib
import functools
import itertools
import os
import time
import zlib

os.environ.setdefault("OMP_NUM_THREADS", "1")

import numpy as np
from cached import arguments, cached, fill, processes
from scipy import linalg, optimize
from tables import table

import qso

PEERS, SEEDS = ("DFO-LS", "least_squares"), {"simulations": 5, "coverage": 200, "series": 1}
SCATTER, JITTER = 0.02, 1e-3  # deviations of the observations and of the outputs, as shares of their size
BUDGET, SHARE = 50, 1e-5


def parameters(*rows):
    """Gives a curve the true value and the bounds of each parameter."""

    def attach(curve):
        curve.truth, curve.lower, curve.upper = np.array(rows, float).T
        return curve

    return attach


@parameters((12, 1, 40), (1.5, 0.1, 10))
def saturation(x):
    dose = np.geomspace(0.1, 20, 20)
    return x[0] * dose / (x[1] + dose)


@parameters((1.4, 0.5, 5), (0.18, 0.02, 0.45), (30, 10, 80))
def absorption(x):
    hours = np.linspace(0.25, 24, 30)
    return 500 / x[2] * x[0] / (x[0] - x[1]) * (np.exp(-x[1] * hours) - np.exp(-x[0] * hours))


@parameters((3, 0.5, 8), (2.5, 0.8, 8), (1.5, 0.2, 5), (0.25, 0.03, 0.7))
def exponentials(x):
    return np.exp(-np.linspace(0, 8, 60)[:, None] * x[1::2]) @ x[::2]


@parameters((700, 300, 1500), (0.7, 0.2, 2), (7, 3, 12), (1.3, 0.3, 4))
def growth(x):
    """Richards' curve."""
    return x[0] * (1 + x[3] * np.exp(-x[1] * (np.linspace(0, 16, 40) - x[2]))) ** (-1 / x[3])


@parameters((2, 0.5, 5), (0.3, 0.05, 1), (2.2, 1.6, 3), (0.5, -1, 1.5), (0.4, -1, 1))
def ringing(x):
    t = np.linspace(0, 6, 100)
    return x[0] * np.exp(-x[1] * t) * np.cos(x[2] * t + x[3]) + x[4]


@parameters(
    (5, 1, 10), (4, 3, 5), (0.6, 0.2, 1.5), (3, 1, 10), (6, 5, 7.5), (0.9, 0.2, 2), (1, 0, 3), (0, -1, 1)
)
def peaks(x):
    t = np.linspace(0, 10, 150)
    gaussian, lorentzian = np.exp(-(((t - x[1]) / x[2]) ** 2) / 2), 1 / (1 + ((t - x[4]) / x[5]) ** 2)
    return x[0] * gaussian + x[3] * lorentzian + x[6] + x[7] * t / 10


RAIN = np.random.default_rng(3).gamma(0.3, 14, 200)


@parameters((90, 30, 250), (2, 0.5, 5), (3, 1, 6), (0.6, 0.1, 0.95), (0.45, 0.15, 0.9), (0.04, 0.005, 0.12))
def reservoirs(x):
    """Rain fills the soil, whose overflow drains through a quick and a slow store."""
    capacity, power, drying, split, quick, slow = x.tolist()
    soil, upper, lower, flows = capacity / 2, 0, 10, []
    for rain in RAIN.tolist():
        kept = (capacity - soil) * np.tanh(rain * (1 - (soil / capacity) ** power) / (capacity - soil + 1))
        soil = (soil + kept) * (1 - drying / capacity)
        upper, lower = (
            upper * (1 - quick) + split * (rain - kept),
            lower * (1 - slow) + (1 - split) * (rain - kept),
        )
        flows.append(quick * upper + slow * lower)
    return np.array(flows)


def integrated(rates, state, step, count):
    """Runge and Kutta's method in fixed steps, which keeps the outputs smooth."""
    states = [np.array(state, float)]
    for _ in range(count):
        a = np.array(rates(*states[-1]))
        b = np.array(rates(*(states[-1] + step / 2 * a)))
        c = np.array(rates(*(states[-1] + step / 2 * b)))
        states.append(states[-1] + step / 6 * (a + 2 * b + 2 * c + rates(*(states[-1] + step * c))))
    return np.array(states[1:])


@parameters((0.6, 0.3, 1.2), (0.3, 0.1, 0.6), (0.15, 0.05, 0.3), (0.01, 0.002, 0.04))
def epidemic(x):
    def rates(well, exposed, ill):
        return -x[0] * well * ill, x[0] * well * ill - x[1] * exposed, x[1] * exposed - x[2] * ill

    return 1000 * integrated(rates, [1 - x[3], x[3], 0], 1, 70)[:, 2]


@parameters((1, 0.6, 1.6), (0.5, 0.25, 0.9), (0.8, 0.4, 1.4), (0.3, 0.15, 0.6), (4, 2, 6), (1.2, 0.5, 2.5))
def predators(x):
    def rates(prey, hunters):
        return prey * (x[0] - x[1] * hunters), hunters * (x[3] * prey - x[2])

    return integrated(rates, x[4:], 0.2, 40).ravel()


@parameters(*((1 + i % 3, 0.2, 5) if i < 5 else (0.05 + 0.01 * i, 0.02, 0.3) for i in range(10)))
def long_series(x):
    offsets = np.linspace(0, 1, 5000)[:, None] - np.linspace(0.1, 0.9, 5)
    return np.exp(-((offsets / x[5:]) ** 2)) @ x[:5]


FITTED = saturation, absorption, exponentials, growth, ringing, peaks, reservoirs, epidemic, predators
CURVES = {f.__name__: f for f in (*FITTED, long_series)}
COVERED = {"smooth": ("absorption", 60), "jittering": ("absorption", 80), "stochastic": ("saturation", 120)}


class Instance:
    """A curve with seeded observations, and a start halfway between the truth and a random point."""

    def __init__(self, problem, seed):
        self.curve = curve = CURVES[problem]
        rng, exact = np.random.default_rng([seed, zlib.crc32(problem.encode())]), curve(curve.truth)
        self.size, self.budget = np.sqrt(np.mean(exact**2)), BUDGET * (curve.truth.size + 1)
        self.observed = exact + rng.normal(0, SCATTER * self.size, exact.size)
        self.x0 = (curve.truth + rng.uniform(curve.lower, curve.upper)) / 2
        self.seed, self.bounds = seed, list(zip(curve.lower, curve.upper, strict=True))

    def smooth(self, x):
        return self.curve(np.asarray(x, float))

    def jittering(self, x):
        rng = np.random.default_rng([self.seed, zlib.crc32(np.asarray(x, float).tobytes())])
        return self.smooth(x) + rng.normal(0, JITTER * self.size, self.observed.size)

    def stochastic(self, x, run):
        """A replication scatters as the observations do, and a common factor scales all its values."""
        rng = run.numpy(0)
        return self.smooth(x) * rng.normal(1, SCATTER) + rng.normal(
            0, SCATTER * self.size, self.observed.size
        )

    def squares(self, x):
        return float(((self.smooth(x) - self.observed) ** 2).sum())

    @functools.cached_property
    def fit(self):
        """The least squares of the smooth curve."""
        curve, tight = self.curve, {"ftol": 1e-13, "xtol": 1e-13, "gtol": 1e-13}
        box = {"bounds": (curve.lower, curve.upper), "x_scale": curve.upper - curve.lower}
        return optimize.least_squares(lambda x: curve(x) - self.observed, curve.truth, **box, **tight)

    def level(self, kind):
        least = self.squares(self.fit.x)
        blur = 2 * np.sqrt(least) * JITTER * self.size if kind == "jittering" else 0
        return least + max(SHARE * (self.squares(self.x0) - least), blur)

    def calibrated(self, simulate, budget, batch, sigma=None, **others):
        settings = {"bounds": self.bounds, "budget": budget, "batch": batch, "seed": self.seed}
        return qso.calibrate(simulate, self.x0, self.observed, sigma, **settings, **others)


class Finished(Exception):
    """Stops a peer that has reached the level or spent the budget."""


def by_peer(peer, case, residuals, for_noise):
    """Both see the variables scaled by their bounds."""
    lower, upper = case.curve.lower, case.curve.upper
    if peer == "DFO-LS":
        import dfols

        np.random.seed(case.seed)
        settings = {"maxfun": case.budget, "objfun_has_noise": for_noise, "scaling_within_bounds": True}
        dfols.solve(residuals, case.x0, bounds=(lower, upper), **settings)
    else:  # its steps are relative, so the box is moved to [1, 2]
        optimize.least_squares(
            lambda u: residuals(lower + (upper - lower) * (u - 1)),
            1 + (case.x0 - lower) / (upper - lower),
            bounds=(1, 2),
            diff_step=0.01 if for_noise else None,
        )


def simulations(solver, for_noise, problem, kind, seed, batch=None):
    def run():
        case, reached = Instance(problem, seed), []
        level = case.level(kind)

        def simulate(x):
            reached.append(case.squares(x) <= level)
            return getattr(case, kind)(x)

        def residuals(x):
            if any(reached) or len(reached) >= case.budget:
                raise Finished
            return simulate(x) - case.observed

        if solver == "qso":
            case.calibrated(simulate, case.budget, batch, callback=lambda step: any(reached))
        else:
            with contextlib.suppress(Finished):
                by_peer(solver, case, residuals, for_noise)
        return reached.index(True) + 1 if any(reached[: case.budget]) else 2 * case.budget

    peer = f"{solver}, for noise" if for_noise else solver
    return run() if solver == "qso" else cached(f"calibration.{problem}.{kind}", peer, seed, run)


def geometric(values, axis=None):
    return np.exp(np.log(values).mean(axis=axis))


def simulation_rows(pool, kind, peers, options):
    def counts(solver, for_noise, curve):
        run = functools.partial(simulations, solver, for_noise, curve.__name__, kind, batch=options.batch)
        return list(pool.map(run, range(options.seeds)))

    means = []
    for curve in FITTED:
        found, miss = [counts("qso", False, curve)], 2 * BUDGET * (curve.truth.size + 1)
        found += [min((counts(peer, b, curve) for b in (False, True)), key=geometric) for peer in peers]
        means.append(geometric(found, axis=1))
        cells = (f"{geometric(c):.0f}" + (f" ({c.count(miss)} missed)" if miss in c else "") for c in found)
        yield curve.__name__, curve.truth.size, *cells
    overall = geometric(means, axis=0)
    yield "Geometric mean", "", *(f"{count:.1f}" for count in overall)
    yield "qso / peer", "", "", *(f"{overall[0] / count:.2f}" for count in overall[1:])


def covers(kind, batch, seed):
    """For qso with sigma estimated and given, and for an exact fit of the smooth curve."""
    problem, budget = COVERED[kind]
    case = Instance(problem, seed)
    results = [case.calibrated(getattr(case, kind), budget, batch, s) for s in (None, SCATTER * case.size)]
    exact = SCATTER * case.size * np.sqrt(np.diag(linalg.inv(case.fit.jac.T @ case.fit.jac)))
    claims = [*((result.x, result.errors) for result in results), (case.fit.x, exact)]
    shares = [np.mean(np.abs(x - case.curve.truth) <= 1.96 * np.asarray(errors)) for x, errors in claims]
    return *shares, np.mean(results[0].errors / exact)


def coverage_rows(pool, options):
    for kind, (_, budget) in COVERED.items():
        found = np.array(list(pool.map(functools.partial(covers, kind, options.batch), range(options.seeds))))
        shares = (f"{share:.1%}" for share in found[:, :3].mean(axis=0))
        yield kind, budget, *shares, f"{np.median(found[:, 3]):.2f}"


def own_time(kind, batch, seed):
    """Milliseconds for each simulation, without the simulator's, and the number of simulations."""
    case, simulating, _ = Instance("long_series", seed), [], qso.calibrate  # loaded before the clock starts

    def timed(*given):
        started = time.process_time()
        values = getattr(case, kind)(*given)
        simulating.append(time.process_time() - started)
        return values

    simulate = (lambda x, run: timed(x, run)) if kind == "stochastic" else (lambda x: timed(x))
    started = time.process_time()
    case.calibrated(simulate, case.budget, batch)
    return 1e3 * (time.process_time() - started - sum(simulating)) / len(simulating), len(simulating)


def series_rows(pool, options):
    for label, kind in (("deterministic", "smooth"), ("stochastic", "stochastic")):
        runs = pool.map(functools.partial(own_time, kind, options.batch), range(options.seeds))
        milliseconds, count = np.mean(list(runs), axis=0)
        yield label, f"{count:.0f}", f"{milliseconds:.1f} ms"


def main():
    options = arguments(__doc__, SEEDS, PEERS)
    peers, kinds = [peer for peer in PEERS if peer not in options.skip], ("smooth", "jittering")
    with processes(options) as pool:
        if options.peers_only:
            names, seeds = [curve.__name__ for curve in FITTED], range(options.seeds)
            if options.track == "simulations":
                fill(pool, simulations, list(itertools.product(peers, (False, True), names, kinds, seeds)))
        elif options.track == "simulations":
            for kind in kinds:
                header = [f"{kind.capitalize()} outputs, {options.seeds} seeds", "Parameters", "qso", *peers]
                table(header, simulation_rows(pool, kind, peers, options))
        elif options.track == "coverage":
            header = ["Simulator", "Budget", "Covered, sigma estimated", "Covered, sigma given"]
            header += ["Covered by an exact fit", "qso's errors / the exact fit's"]
            table(header, coverage_rows(pool, options))
        else:
            header = ["5,000 values, 10 parameters", "Simulations", "Solver's time for each"]
            table(header, series_rows(pool, options))


if __name__ == "__main__":
    main()
