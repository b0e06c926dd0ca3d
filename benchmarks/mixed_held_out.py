"""Mixed problems for judging only: do not tune on them. Their form is that of mixed_problems.py."""

import numpy as np
from families import rotation
from mixed_problems import Number, excess, integer, over

TUBES = {  # the resistance of wall and dirt, the price of an area, and the speed that erodes
    "carbon steel": (6e-4, 90, 2.2),
    "stainless": (2.5e-4, 190, 3.5),
    "brass": (1.5e-4, 150, 1.1),
    "polymer": (1.3e-3, 45, 2.0),
}
LAYOUTS = {"counter": 1.5, "parallel": 0.9, "cross": 1.0}


@over(
    tubes=integer(30, 10, 120),
    length=Number(2, 1, 9),
    flow=Number(14, 2, 20),
    tube=TUBES,
    layout=LAYOUTS,
)
def exchanger(tubes, length, flow, tube, layout):
    """A heat exchanger's price, pumping and lost heat, by its number of transfer units."""
    resistance, price, eroding = TUBES[tube]
    area, speed = 0.063 * tubes * length, flow / (0.314 * tubes)
    least, most = 4200 * np.minimum(flow, 6), 4200 * np.maximum(flow, 6)
    units, ratio = area / least / (1 / (4500 * speed**0.8) + 2e-4 + resistance), least / most * 0.9999
    if layout == "counter":
        effect = -np.expm1(-units * (1 - ratio)) / (1 - ratio * np.exp(-units * (1 - ratio)))
    elif layout == "parallel":
        effect = -np.expm1(-units * (1 + ratio)) / (1 + ratio)
    else:
        effect = -np.expm1(units**0.22 / ratio * np.expm1(-ratio * units**0.78))
    running = 30 * flow * speed**1.8 * (1 + length / 2) + 220 * flow + 30e3 * (1 - effect * least / 25200)
    return (LAYOUTS[layout] * price * area + 25 * tubes + running) / 1e4 + excess(speed / eroding)


CATALYSTS = {  # the rates at 360 K of making and of spoiling, their activation temperatures, and the price
    "nickel": (0.5, 0.1, 6000, 8000, 0.01),
    "palladium": (3.0, 0.25, 5000, 7500, 0.07),
    "copper": (0.2, 0.03, 7000, 7500, 0.008),
    "acid": (1.5, 0.8, 4000, 8000, 0.004),
    "zeolite": (0.02, 0.004, 10500, 5500, 0.015),
    "enzyme": (6.0, 9.0, 3500, 12000, 0.05),
}
SOLVENTS = {"water": (0.7, 1.2, 375), "ethanol": (1.3, 1.0, 355), "toluene": (0.9, 0.7, 400)}


@over(
    temperature=Number(335, 300, 450),
    hours=Number(1, 0.1, 20, log=True),
    loading=Number(1, 0.2, 5),
    catalyst=CATALYSTS,
    solvent=SOLVENTS,
)
def reactor(temperature, hours, loading, catalyst, solvent):
    """The yield of the middle one of three substances, less its costs. The best catalyst needs heat."""
    make, spoil, first, second, price = CATALYSTS[catalyst]
    (faster, worse, boiling), warmth = SOLVENTS[solvent], 1 / 360 - 1 / temperature
    make = make * faster * 2 * loading / (1 + loading) * np.exp(first * warmth)
    spoil = spoil * worse * np.exp(second * warmth)
    apart = np.abs(make - spoil) + 1e-12
    share = make * np.exp(-np.minimum(make, spoil) * hours) * -np.expm1(-apart * hours) / apart
    return 0.015 * hours + price * loading + 0.002 * np.maximum(temperature - boiling, 0) - share


INDICES = {"fluoride": 1.38, "silica": 1.46, "alumina": 1.66, "hafnia": 1.95, "titania": 2.4}


@over(top=Number(230, 10, 400), bottom=Number(150, 10, 400), outer=INDICES, inner=INDICES)
def coating(top, bottom, outer, inner):
    """The reflection from two films on silicon. Interference makes many optima."""
    waves, admittance = np.linspace(480, 720, 7), 3.9
    for thickness, index in ((bottom, INDICES[inner]), (top, INDICES[outer])):
        phase = 2 * np.pi * index * np.asarray(thickness)[..., None] / waves
        cos, sin = np.cos(phase), 1j * np.sin(phase)
        admittance = (admittance * cos + index * sin) / (cos + admittance * sin / index)
    return np.sqrt((np.abs((1 - admittance) / (1 + admittance)) ** 2).mean(-1))


TOOLS = {  # Taylor's speed and exponent, the price of an edge, its radius, and the force that breaks it
    "steel": (75, 0.14, 1.5, 1.2, 4000),
    "carbide": (230, 0.25, 5, 0.8, 2600),
    "coated": (310, 0.28, 9, 0.8, 2200),
    "ceramic": (620, 0.42, 11, 1.6, 900),
    "nitride": (700, 0.45, 60, 0.4, 1500),
}
COOLANTS = {"dry": (1.0, 0.0), "mist": (1.12, 0.08), "flood": (1.3, 0.25)}


@over(
    speed=Number(90, 30, 600),
    feed=Number(0.12, 0.05, 0.6, step=0.01),
    passes=integer(4, 1, 8),
    tool=TOOLS,
    coolant=COOLANTS,
)
def turning(speed, feed, passes, tool, coolant):
    """The cost of a part on a lathe, with penalties on roughness, force and power."""
    (taylor, exponent, price, radius, breaking), (cooling, upkeep) = TOOLS[tool], COOLANTS[coolant]
    cooling, depth = cooling ** (-2 if tool == "ceramic" else 1), 6 / passes
    life = (taylor * cooling / (speed * (feed / 0.2) ** 0.45 * depth**0.2)) ** (1 / exponent)
    minutes, force = passes * 90 / (speed * feed), 1500 * depth * feed**0.75
    cost = (1 + upkeep) * (1 + minutes + 0.15 * passes) + minutes * (price + 2) / (life + 1)
    limits = excess(32 * feed**2 / radius / 2.5) + excess(force / breaking) + excess(force * speed / 4e5)
    return np.log(cost) + limits


PUMPS = {  # the head at no flow, the flow at no head, the best efficiency, and the price
    "small radial": (45, 0.09, 0.72, 2.0),
    "large radial": (70, 0.22, 0.8, 7.0),
    "multistage": (130, 0.08, 0.76, 4.5),
    "mixed flow": (32, 0.3, 0.85, 4.0),
    "axial": (17, 0.45, 0.87, 3.5),
    "submersible": (60, 0.12, 0.64, 2.5),
    "split case": (52, 0.34, 0.88, 9.5),
    "regenerative": (110, 0.05, 0.5, 1.0),
}


@over(
    bore=Number(0.45, 0.1, 0.6, step=0.025),
    speed=Number(1.15, 0.5, 1.3),
    pumps=integer(4, 1, 6),
    pump=PUMPS,
)
def pipeline(bore, speed, pumps, pump):
    """Pumps in parallel, working where their curve meets the pipe's, with a penalty on too little flow."""
    shut, free, efficiency, price = PUMPS[pump]
    friction, lift = 1.2 / bore**5, 14
    flow = np.sqrt(np.maximum(shut * speed**2 - lift, 0) / (friction + shut / (free * pumps) ** 2))
    efficiency = efficiency * np.maximum(1 - (flow / (0.6 * free * pumps * speed) - 1) ** 2, 0.1)
    energy = 0.6 * 9.81 * flow * (lift + friction * flow**2) / efficiency
    return np.log(energy + price * pumps + 130 * bore**1.5) + 2.5 * np.maximum(1 - flow / 0.2, 0)


_rng = np.random.default_rng(29)
REGIONS = {f"region {i}": (_rng.uniform(0.2, 0.8, 4), floor) for i, floor in enumerate([0, 0.12, 0.2, 0.35])}
GRAINS = {f"grain {i}": rotation(_rng, 4) * _rng.uniform(0.7, 1.8, 4) for i in range(3)}
FITS = dict(zip(REGIONS, _rng.permuted(np.tile([0, 0.08, 0.16], (4, 1)), axis=1), strict=True))


@over(
    a=Number(-3, -5, 5),
    b=Number(80, 0, 100),
    c=Number(0.1, 0, 1),
    level=integer(13, 1, 15),
    region=REGIONS,
    grain=GRAINS,
    profile=["cone", "craters"],
)
def terrain(a, b, c, level, region, grain, profile):
    """One choice moves the optimum, one turns the axes, and one trades a kink for many optima."""
    centre, floor = REGIONS[region]
    v = (np.stack([a / 10 + 0.5, b / 100, c, (level - 1) / 14], axis=-1) - centre) @ GRAINS[grain]
    floor, distance = floor + FITS[region][list(GRAINS).index(grain)], np.sqrt((v * v).sum(-1))
    if profile == "cone":
        return floor + 0.12 + 0.8 * distance
    return floor + distance**2 + 0.15 * (np.sin(7 * v) ** 2).sum(-1)


POLICIES = {  # the cost of a visit, the share of failures that it still allows, and a standing cost
    "replace": (1.0, 1.0, 0.0),
    "overhaul": (0.45, 2.2, 0.1),
    "inspect": (0.2, 3.5, 0.5),
}
BEARINGS = {  # Weibull's scale and shape, the exponent of the load, and the price
    "ball": (3.0, 1.5, 3.0, 1.0),
    "roller": (4.0, 2.0, 3.3, 1.7),
    "sleeve": (1.6, 3.5, 1.2, 0.6),
    "ceramic": (7.0, 1.3, 4.0, 3.0),
    "needle": (2.2, 2.6, 2.5, 0.9),
    "fluid": (3.2, 4.5, 0.6, 2.6),
    "magnetic": (12.0, 1.05, 1.0, 6.0),
}


@over(
    interval=Number(3, 0.1, 10, log=True),
    load=Number(0.8, 0.5, 2),
    spares=integer(6, 0, 8),
    bearing=BEARINGS,
    policy=POLICIES,
)
def upkeep(interval, load, spares, bearing, policy):
    """The cost of a unit of work, under periodic maintenance with minimal repair."""
    (scale, shape, exponent, price), (visit, allowed, standing) = BEARINGS[bearing], POLICIES[policy]
    failures = allowed * (interval * load**exponent / scale) ** shape / interval
    unserved = (failures / (failures + 0.6)) ** spares
    rate = visit * (price + 0.5) / interval + np.minimum(failures, 3) * (price + 3 + 20 * unserved)
    return np.log((3 + standing + rate + 0.15 * price * (spares + 2) + 0.3 * np.log1p(failures)) / load)


HELD_OUT = {f.__name__: f for f in (exchanger, reactor, coating, turning, pipeline, terrain, upkeep)}
