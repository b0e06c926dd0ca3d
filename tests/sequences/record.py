"""Scaffolding for the rebuild of the core: the exact course of every method on a spread of problems.

`record.py` compares with sequences.json, and `record.py --write` writes it.
"""

import hashlib
import json
import logging
import os
import sqlite3
import sys
import tempfile
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path

os.environ["OMP_NUM_THREADS"] = os.environ["OPENBLAS_NUM_THREADS"] = "1"

import numpy as np
from scipy.optimize import LinearConstraint, rosen

import qso


def bowl(x):
    return float(((x - [1, 2, 3][: x.size]) ** 2).sum() + 0.1 * np.sin(x[0]) ** 4)


def own(x, run=None):
    return np.random.default_rng([*x.view(np.uint32), run.replication if run else 0])


def noisy(x, run):
    return bowl(x + run.numpy().normal(0, 0.3, x.size)) + 0.1 * own(x, run).normal()


def limited(x, run):
    return {
        "cost": x.sum() + run.numpy().normal(0, 0.1),
        "risk": np.exp(-x).sum() * own(x, run).gamma(50) / 50,
    }


def fragile(x):
    return np.nan if x[0] > 1.2 or own(x).random() < 0.05 else bowl(x)


RISK = {"objective": lambda x, y: y["cost"], "constraints": qso.Constraint(lambda x, y: y["risk"], upper=0.3)}
PROBLEMS = {
    "smooth": (rosen, [-1.2, 1], {}),
    "rough": (lambda x: bowl(x) + np.floor(7 * x).sum() % 2 * 0.2, [4, 4], {"bounds": (-5, 5)}),
    "cliff": (lambda x: -x[0] + x[1] ** 2 + 9 * (x[0] > 1.37), [0.2, 1], {"bounds": (-5, 5)}),
    "undeclared": (lambda x: bowl(x) + 0.2 * own(x).normal(), [4, 4], {}),
    "noisy": (noisy, [4, 4], {}),
    "fixed path": (noisy, [4, 4], {"replications": 3}),
    "constrained": (lambda x: {"cost": x.sum(), "risk": np.exp(-x).sum()}, [0.1, 0.2], RISK),
    "noisy constraint": (limited, [3, 3], RISK),
    "blind": (lambda x, run: {"cost": x.sum(), "risk": float(x.min() < 2)}, [1, 1], RISK),
    "linear": (
        bowl,
        [0, 0, 0],
        {"constraints": LinearConstraint([[1, 1, 1], [1, -1, 0]], [2, -9], [2, -0.5])},
    ),
    "decades": (
        lambda x: -np.log(x).sum(),
        [1, 1],
        {"bounds": (1e-2, 1e4), "constraints": LinearConstraint([1, 2], ub=50)},
    ),
    "generous": (rosen, [0, 0], {"bounds": (-1e6, 1e6)}),
    "integer": (bowl, [9, 9], {"integers": True, "bounds": (-9, 20)}),
    "mixed": (bowl, [9, 9, 9], {"integers": [1, 0, 1]}),
    "noisy integer": (noisy, [9, 9], {"integers": True}),
    "noisy mixed": (limited, [5, 5], {"integers": [1, 0], **RISK}),
    "failing": (fragile, [0, 0], {}),
    "failing start": (fragile, [1.5, 0], {}),
    "noisy failing": (lambda x, run: noisy(x, run) + 0 * fragile(x), [0, 0], {}),
    "warm": (noisy, [4, 4], {"warm_start": ([[1, 1], [2, 2], [0, 3]], [1.0, 1.0, 2.0])}),
    "one point": (bowl, [1, 1], {"bounds": (1, 1)}),
    "unbounded": (np.sum, [1, 1], {}),
    "stopped": (bowl, [5, 5], {"callback": lambda step: step.fun < 5}),
}
METHODS = {
    **{name: {"method": name} for name in ("trust-region", "gradient", "compass", "spsa", "random")},
    **{name: {"method": "gradient", "options": {"solver": name}} for name in ("trust-constr", "mcp")},
}
MODES = {
    "alone": ({}, [130, 170]),
    "short": ({}, [11]),
    "batched": ({"batch": 6}, [101]),
    "starts": ({"starts": 3, "batch": 4}, [140]),
}


def digest(value):
    return hashlib.sha256(repr(value).encode()).hexdigest()[:10]


def course(name):
    logging.disable(logging.WARNING)
    problem, method, mode = name.split("/")
    (simulate, x0, keywords), (more, budgets), found = PROBLEMS[problem], MODES[mode], []
    with tempfile.TemporaryDirectory(dir="/dev/shm") as folder:
        for budget in budgets:  # a second one resumes
            try:
                r = qso.minimize(
                    simulate, x0, **keywords, **METHODS[method], **more, budget=budget, run_dir=folder
                )
            except qso.QsoError as error:
                return [str(error)[:60]]
            db = sqlite3.connect(f"{folder}/journal.sqlite")
            tables = ("SELECT round, x, replication FROM attempts", "SELECT * FROM fits ORDER BY leg, nfev")
            history = [(s.nfev, s.x.tolist(), s.fun) for s in r.history]
            found += [*(digest(db.execute(sql).fetchall()) for sql in tables), digest(history)]
            found += [digest((r.x.tolist(), r.fun, r.interval)), r.nfev, r.failures, r.rounds, r.status]
    return found


def others():
    spread = lambda c, run: c + run.numpy().normal() + own(np.array([c], float), run).normal()  # noqa: E731
    picks = [
        qso.select(spread, [0.0, 0.3, 1.0, 2.0], batch=5, **k) for k in ({"delta": 0.3}, {"budget": 200})
    ]
    slope = qso.gradient(noisy, [0, 0], replications=2)
    again = qso.gradient(noisy, [0.01, 0], replications=2, previous=slope)
    return [digest((p.best, p.replications)) for p in picks] + [
        digest(g.jacobian.tolist()) for g in (slope, again)
    ]


if __name__ == "__main__":
    names = [f"{p}/{m}/{mode}" for p in PROBLEMS for m in METHODS for mode in MODES]
    names = [n for n in names if n.split("/")[1] not in ("trust-constr", "mcp") or n.endswith("batched")]
    with ProcessPoolExecutor(2) as pool:
        now = dict(zip(names, pool.map(course, names), strict=True)) | {"others": others()}
    file = Path(__file__).with_name("sequences.json")
    if "--write" in sys.argv:
        file.write_text(
            "{\n" + ",\n".join(f"{json.dumps(k)}: {json.dumps(v)}" for k, v in now.items()) + "\n}\n"
        )
    changed = {
        name: (was, now[name]) for name, was in json.loads(file.read_text()).items() if was != now[name]
    }
    for name, (was, found) in changed.items():
        print(name, [(i, a, b) for i, (a, b) in enumerate(zip(was, found, strict=False)) if a != b])
    print(f"{len(changed)} of {len(now)} changed")
    sys.exit(bool(changed))
