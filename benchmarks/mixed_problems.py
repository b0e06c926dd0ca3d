"""Problems with real, whole and unordered variables, on which qso's search among choices may be tuned.

A cost takes its variables by name. The numbers may be arrays, so that the optimum is quick to find.
"""

from typing import NamedTuple

import numpy as np
from families import rotation
from scipy.special import ndtr


class Number(NamedTuple):
    start: float
    lower: float
    upper: float
    step: float | None = None
    log: bool | None = None
    whole: bool = False


def integer(start, lower, upper):
    return Number(start, lower, upper, 1, whole=True)


def over(**variables):
    """Gives a cost its variables. Each is a Number, or the levels of a choice."""

    def attach(cost):
        cost.variables = {name: v if isinstance(v, Number) else list(v) for name, v in variables.items()}
        return cost

    return attach


def excess(ratio):
    """The penalty for a ratio above 1. It grows slowly, so that a bad start does not dwarf all other gaps."""
    return np.log(np.maximum(ratio, 1))


MATERIALS = {  # stiffness, strength, and the price of a volume
    "steel": (210e9, 250e6, 7.8e3),
    "alloy": (210e9, 600e6, 14e3),
    "aluminium": (70e9, 220e6, 6.5e3),
    "titanium": (115e9, 800e6, 40e3),
    "laminate": (25e9, 180e6, 3.2e3),
}
SECTIONS = {  # factors of the area, of the second moment, and of the stress that buckles a wall
    "tube": (3.14, 0.39, 6.0),
    "box": (4.0, 0.67, 3.6),
    "girder": (2.2, 0.38, 0.5),
    "channel": (2.0, 0.33, 0.2),
}


@over(
    depth=Number(0.15, 0.05, 0.5),
    wall=Number(10, 1, 16, step=0.5),
    ribs=integer(2, 0, 12),
    material=MATERIALS,
    section=SECTIONS,
)
def beam(depth, wall, ribs, material, section):
    """The price of a cantilever, with penalties on stress, sag and buckling."""
    (stiffness, strength, price), (area, moment, stability) = MATERIALS[material], SECTIONS[section]
    wall, length, load = wall / 1000, 3, 12e3
    inertia = moment * depth**3 * wall
    stress, sag = load * length * depth / 2 / inertia, load * length**3 / (3 * stiffness * inertia)
    buckling = stability * stiffness * (wall / depth) ** 2 * (1 + 0.35 * ribs)
    cost = price * (area * depth * wall * length + 0.004 * ribs * depth**2) + 60 * depth + 1.5 * ribs
    return np.log(cost) + excess(stress / strength) + excess(sag / 0.02) + excess(2 * stress / buckling)


ROUTING = {  # the share of the servers that are pooled, the variability, and the overhead on each job
    "one line": (1.0, 1.0, 0.12),
    "own lines": (0.0, 1.0, 0.0),
    "teams": (0.4, 0.9, 0.03),
    "appointments": (0.2, 0.35, 0.2),
}


@over(servers=integer(20, 4, 30), speed=Number(1.5, 0.5, 2.5), routing=ROUTING)
def desks(servers, speed, routing):
    """Wages against waits, by Sakasegawa's approximation."""
    pooled, variability, overhead = ROUTING[routing]
    service, group = 1 / speed + overhead, 1 + pooled * (servers - 1)
    load = 11 * service / servers
    busy = np.minimum(load, 0.97)
    wait = variability * service * busy ** (np.sqrt(2 * group + 2) - 1) / (group * (1 - busy))
    return np.log(servers * (1 + 0.6 * speed**2) + 14 * wait + 200 * (load - busy))


_rng = np.random.default_rng(11)
BOWLS = {  # the deepest is narrow, and far from the start
    f"bowl {i}": (
        np.array([0.8, 0.25, 0.75, 0.7]) if i == 0 else _rng.uniform(0.2, 0.7, 4),
        rotation(_rng, 4) * _rng.uniform(0.7, 2.2, 4) * (1.3 if i == 0 else 1),
        floor,
    )
    for i, floor in enumerate([0, 0.2, 0.3, 0.35, 0.5, 0.6, 0.8, 1.0])
}


@over(a=Number(0.2, 0, 1), b=Number(0.8, 0, 1), c=Number(0.3, 0, 1), d=Number(0.15, 0, 1), bowl=BOWLS)
def bowls(a, b, c, d, bowl):
    """Each level has a bowl of its own."""
    centre, matrix, floor = BOWLS[bowl]
    return floor + (((np.stack([a, b, c, d], axis=-1) - centre) @ matrix) ** 2).sum(-1)


WAVES = {"slow": (7, 0.3, 0.12), "middling": (11, 0.55, 0.2), "quick": (15, 0.75, 0.0)}


@over(
    a=Number(0.15, 0, 1),
    b=Number(0.85, 0, 1),
    notch=integer(2, 0, 10),
    wave=WAVES,
    side=["left", "right"],
)
def dunes(a, b, notch, wave, side):
    """Several optima at each level."""
    frequency, centre, floor = WAVES[wave]
    s, t = a - centre, b - (0.3 if side == "left" else 0.65)
    ripples = 2 - np.cos(frequency * (s + 0.4 * t)) - np.cos(frequency * (t - 0.4 * s))
    trend = 1.5 * (s * s + t * t) + (notch / 10 - 0.2 - 0.6 * a) ** 2
    return floor + 0.1 * (side == "right") + trend + 0.15 * ripples


METHODS = {  # the best rate's exponent, the tolerance around it, and the loss there
    "plain": (-0.8, 0.7, 0.1),
    "momentum": (-1.7, 0.6, 0.0),
    "adaptive": (-3.2, 1.2, 0.07),
    "signed": (-4.0, 0.8, 0.12),
}
UNITS = {"ramp": (6, 0.02), "smooth": (8, 0.0), "bounded": (3, 0.1)}


@over(
    rate=Number(1e-4, 1e-5, 1, log=True),
    decay=Number(1e-2, 1e-6, 1e-1, log=True),
    dropout=Number(0.5, 0, 0.7, step=0.05),
    layers=integer(2, 1, 12),
    method=METHODS,
    unit=UNITS,
    schedule=["constant", "cosine"],
)
def training(rate, decay, dropout, layers, method, unit, schedule):
    """A model of a network's loss, with a plateau at low rates and a wall at high ones."""
    (best, tolerance, floor), (depth, loss) = METHODS[method], UNITS[unit]
    off = (np.log10(rate) - best - 0.4 * (schedule == "cosine") + 0.05 * (layers - 5)) / tolerance
    learning = 0.4 * (1 - np.exp(-off * off / 2)) + 0.15 * np.logaddexp(0, 3 * off - 4)
    restraint = 0.25 * (np.log10(decay) + 4) + 2 * dropout - 0.06 * layers
    size = 0.1 * np.log(layers / depth) ** 2 + 0.3 * (dropout - 0.2) ** 2
    return floor + loss + 0.04 * (schedule == "constant") + learning + 0.15 * restraint**2 + size


SUPPLIERS = {  # the price, the cost of an order, the weeks to deliver, and the order that earns a discount
    "local": (10.6, 40, 0.5, 2500),
    "regional": (10.3, 150, 1.5, 900),
    "national": (10.2, 400, 2, 2000),
    "overseas": (9.3, 1100, 6, 1800),
    "broker": (10.9, 10, 0.2, 300),
    "mill": (9.9, 900, 4, 2600),
}
FREIGHT = {"air": (0.9, 20, 0.2), "road": (0.4, 120, 1), "rail": (0.1, 450, 2.5)}


@over(
    order=Number(500, 100, 3000, step=50),
    reorder=Number(900, 0, 2500),
    supplier=SUPPLIERS,
    freight=FREIGHT,
)
def supplies(order, reorder, supplier, freight):
    """The weekly cost of an order quantity and a reorder point, against normal demand."""
    (price, fee, weeks, discounted), (carriage, charge, transit) = SUPPLIERS[supplier], FREIGHT[freight]
    mean, deviation = 200 * (weeks + transit), 70 * np.sqrt(weeks + transit)
    t = (reorder - mean) / deviation
    short = deviation * (np.exp(-t * t / 2) / np.sqrt(2 * np.pi) - t * ndtr(-t))
    buying = 200 * (price * (1 - 0.04 * (order >= discounted)) + carriage + (fee + charge) / order)
    return buying + 0.08 * (order / 2 + reorder - mean + short) + 200 * 6 * short / (order + short)


TUNING = {f.__name__: f for f in (beam, desks, bowls, dunes, training, supplies)}
