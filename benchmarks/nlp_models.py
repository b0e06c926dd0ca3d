"""Generated Pyomo models of the kinds and sizes in §4.4.2 of the thesis, and some other large ones."""

import numpy as np
import pyomo.environ as pyo


def _dot(row, x):
    return pyo.quicksum(float(a) * x[j] for j, a in enumerate(row) if a)


def portfolio(assets=1000, periods=200):
    """Markowitz's, with a variable for each period's deviation from the mean return."""
    rng = np.random.default_rng(0)
    market = rng.normal(size=(periods, 5)) @ rng.normal(0, 0.05, (5, assets))
    returns = rng.normal(0.05, 0.02, assets) + market + rng.normal(0, 0.1, (periods, assets))
    mean = returns.mean(axis=0)
    m = pyo.ConcreteModel()
    m.x, m.y = pyo.Var(range(assets), bounds=(0, None)), pyo.Var(range(periods))
    m.budget = pyo.Constraint(expr=sum(m.x.values()) == 1)
    m.deviation = pyo.Constraint(range(periods), rule=lambda m, t: m.y[t] == _dot(returns[t] - mean, m.x))
    m.cost = pyo.Objective(expr=20 * sum(y**2 for y in m.y.values()) / periods - _dot(mean, m.x))
    return m


def minimal_surface(side=41):
    """Over a square, with the rim of Scherk's surface, log(cos y / cos x)."""
    ticks, h = np.linspace(-1.2, 1.2, side, retstep=True)
    m = pyo.ConcreteModel()
    m.z = z = pyo.Var(range(side), range(side), initialize=0)
    for i, j in z:
        if {i, j} & {0, side - 1}:
            z[i, j].bounds = (float(np.log(np.cos(ticks[j]) / np.cos(ticks[i]))),) * 2
    triangles = [(i + k, j + k, 1 - 2 * k) for i, j in np.ndindex(side - 1, side - 1) for k in (0, 1)]
    m.area = pyo.Objective(
        expr=sum(
            h / 2 * pyo.sqrt(h**2 + (z[i + d, j] - z[i, j]) ** 2 + (z[i, j + d] - z[i, j]) ** 2)
            for i, j, d in triangles
        )
    )
    return m


def least_squares(rows=393, columns=150):
    """Non-negative, with a variable for each residual."""
    rng = np.random.default_rng(0)
    matrix = rng.random((rows, columns)) * (rng.random((rows, columns)) < 0.3)
    data = matrix @ rng.normal(0.2, 1, columns) + rng.normal(0, 0.3, rows)
    m = pyo.ConcreteModel()
    m.x, m.r = pyo.Var(range(columns), bounds=(0, None)), pyo.Var(range(rows))
    m.fit = pyo.Constraint(range(rows), rule=lambda m, i: _dot(matrix[i], m.x) - m.r[i] == float(data[i]))
    m.cost = pyo.Objective(expr=sum(r**2 for r in m.r.values()))
    return m


def heated_plate(side=81):
    """Bounded sources u bring the capped temperature y near a target, where −Δy + y³ = u."""
    h, grid = 1 / (side + 1), (range(side), range(side))
    m = pyo.ConcreteModel()
    m.y, m.u = pyo.Var(*grid, bounds=(None, 0.6)), pyo.Var(*grid, bounds=(-10, 25))

    def balance(m, i, j):
        around = sum(m.y[k] for k in [(i - 1, j), (i + 1, j), (i, j - 1), (i, j + 1)] if k in m.y)
        return 4 * m.y[i, j] - around + h**2 * (m.y[i, j] ** 3 - m.u[i, j]) == 0

    m.balance = pyo.Constraint(*grid, rule=balance)
    target = {(i, j): np.sin(2 * np.pi * (i + 1) * h) * np.sin(np.pi * (j + 1) * h) for i, j in m.y}
    m.cost = pyo.Objective(expr=h**2 * sum((m.y[k] - target[k]) ** 2 + 1e-4 * m.u[k] ** 2 for k in m.y))
    return m


def oscillator(steps=4334):
    """Bring van der Pol's oscillator to rest with a bounded force and a floor on its speed."""
    h = 10 / steps
    m = pyo.ConcreteModel()
    m.x, m.v = pyo.Var(range(steps)), pyo.Var(range(steps), bounds=(-0.25, None))
    m.u = pyo.Var(range(steps), bounds=(-1, 1))
    m.x[0].bounds, m.v[0].bounds = (1, 1), (0, 0)
    m.motion = pyo.ConstraintList()
    for t in range(steps - 1):
        x, v = m.x[t], m.v[t]
        m.motion.add(m.x[t + 1] == x + h * v)
        m.motion.add(m.v[t + 1] == v + h * ((1 - x**2) * v - x + m.u[t]))
    m.cost = pyo.Objective(expr=h * sum(m.x[t] ** 2 + m.v[t] ** 2 + m.u[t] ** 2 for t in range(steps)))
    return m


def obstacle(side=114):
    """A loaded membrane above a bumpy floor."""
    h = 1 / (side + 1)
    m = pyo.ConcreteModel()
    m.z = pyo.Var(
        range(side),
        range(side),
        bounds=lambda m, i, j: (np.sin(9 * i * h) * np.sin(9 * j * h) / 4 - 0.3, None),
    )
    free = dict(m.z.items())
    z = lambda *k: free.get(k, 0)  # noqa: E731
    cells = [(i - 1, j - 1) for i, j in np.ndindex(side + 1, side + 1)]
    stretch = sum((z(i + 1, j) - z(i, j)) ** 2 + (z(i, j + 1) - z(i, j)) ** 2 for i, j in cells)
    m.energy = pyo.Objective(expr=stretch / 2 + 10 * h**2 * sum(m.z.values()))
    return m


def hanging_chain(links=1000):
    """Links of fixed length between two hooks: every constraint is a nonconvex equality."""
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(links + 1), initialize=lambda m, i: i / links)
    m.y = pyo.Var(range(links + 1), initialize=lambda m, i: -3 * i / links * (1 - i / links))
    for end in (m.x[0], m.y[0], m.x[links], m.y[links]):
        end.fix()
    m.link = pyo.Constraint(
        range(links),
        rule=lambda m, i: (m.x[i + 1] - m.x[i]) ** 2 + (m.y[i + 1] - m.y[i]) ** 2 == (2 / links) ** 2,
    )
    m.energy = pyo.Objective(expr=sum(m.y.values()) / links)
    return m


def cantilever(side=57):
    """The dual of the stiffest sheet: move the loaded point as far as a cap on each cell's strain allows."""
    m = pyo.ConcreteModel()
    m.w = w = pyo.Var(range(side), range(side), range(2))
    for j, axis in np.ndindex(side // 3 + 1, 2):
        w[0, side // 3 + j, axis].fix(0)

    def strain(m, i, j):
        corners = [[w[i + a, j + b, axis] for a, b in np.ndindex(2, 2)] for axis in (0, 1)]
        (ux, vx), (uy, vy), (uu, vv) = (
            [_dot(signs, corner) / 2 for corner in corners]
            for signs in [(-1, -1, 1, 1), (-1, 1, -1, 1), (1, -1, -1, 1)]
        )
        return ux**2 + vy**2 + 0.6 * ux * vy + 0.35 * (uy + vx) ** 2 + 0.4 * (uu**2 + vv**2) <= 1

    m.strain = pyo.Constraint(range(side - 1), range(side - 1), rule=strain)
    m.work = pyo.Objective(expr=w[side - 1, side // 2, 1])
    return m


def transport(sites=100):
    """A linear program, whose Hessian is zero and whose solution is a vertex."""
    rng = np.random.default_rng(0)
    cost, demand = rng.uniform(1, 100, (sites, sites)), rng.uniform(10, 100, sites)
    m = pyo.ConcreteModel()
    m.x = pyo.Var(range(sites), range(sites), bounds=(0, None))
    m.supply = pyo.Constraint(range(sites), rule=lambda m, i: sum(m.x[i, :]) <= 70)
    m.demand = pyo.Constraint(range(sites), rule=lambda m, j: sum(m.x[:, j]) >= demand[j])
    m.cost = pyo.Objective(expr=sum(cost[k] * m.x[k] for k in m.x))
    return m


MODELS = {
    "Portfolio": portfolio,
    "Minimal surface": minimal_surface,
    "Non-negative least squares": least_squares,
    "Heated plate": heated_plate,
    "Oscillator": oscillator,
    "Obstacle": obstacle,
    "Hanging chain": hanging_chain,
    "Cantilever": cantilever,
    "Transport": transport,
}
