import json
import subprocess
import sys

import numpy as np
import pytest
from gest_api.vocs import VOCS, ContinuousVariable

from qso.bridge import GestGenerator

BOX = {"a": [-5.0, 5.0], "b": [-5.0, 5.0]}
ENSEMBLE = """
import json, time
import numpy as np
from gest_api.vocs import VOCS
from libensemble import Ensemble
from libensemble.alloc_funcs.start_only_persistent import only_persistent_gens
from libensemble.specs import AllocSpecs, ExitCriteria, GenSpecs, LibeSpecs, SimSpecs
from qso.bridge import GestGenerator

def simulate(point, **_):
    rng = np.random.default_rng(int(point["seed"]))
    time.sleep(0.02 * (point["a"] % 1))
    return {"cost": (point["a"] - 1) ** 2 + (point["b"] - 2) ** 2 + rng.normal(0, 0.1), "load": point["b"]}

vocs = VOCS(
    variables={"a": [-5.0, 5.0], "b": [-5.0, 5.0]},
    objectives={"cost": "MINIMIZE"},
    constraints={"load": ["LESS_THAN", 1.0]},
    constants={"seed": 0},
)
generator = GestGenerator(vocs, seed_name="seed")
ensemble = Ensemble(
    libE_specs=LibeSpecs(nworkers=3, comms="local", gen_on_manager=True),
    sim_specs=SimSpecs(simulator=simulate, vocs=vocs),
    gen_specs=GenSpecs(generator=generator, vocs=vocs, initial_batch_size=3),
    alloc_specs=AllocSpecs(alloc_f=only_persistent_gens, user={"async_return": True}),
    exit_criteria=ExitCriteria(sim_max=80),
)
history, _, status = ensemble.run()
result = generator.result()
print(json.dumps([status, int(history["sim_ended"].sum()), result.nfev, result.x.tolist()]))
"""


def run(generator, simulate, rounds, count):
    for _ in range(rounds):
        points = generator.suggest(count)
        assert len(points) == count
        generator.ingest([point | simulate(point) for point in reversed(points)])
    return generator.result()


def test_under_libensemble_it_finds_a_constrained_optimum(tmp_path):
    (tmp_path / "ensemble.py").write_text(ENSEMBLE)
    done = subprocess.run([sys.executable, "ensemble.py"], cwd=tmp_path, capture_output=True, text=True)
    assert done.returncode == 0, done.stdout + done.stderr
    status, simulated, told, x = json.loads(done.stdout.splitlines()[-1])
    assert status == 0
    assert 70 <= told <= simulated
    assert x == pytest.approx([1, 1], abs=0.05)


def test_it_maximises_over_whole_and_real_variables_and_passes_constants_on():
    variables = {"a": [-5.0, 5.0], "b": ContinuousVariable(domain=[0, 9], dtype=int, default_value=8)}
    generator = GestGenerator(VOCS(variables=variables, objectives={"f": "MAXIMIZE"}, constants={"c": 2.4}))

    def simulate(point):
        assert type(point["b"]) is int
        return {"f": -((point["a"] - 1) ** 2) - (point["b"] - point["c"]) ** 2}

    assert run(generator, simulate, 20, 4).x == pytest.approx([1, 2], abs=0.01)


def test_points_from_elsewhere_are_a_warm_start():
    generator = GestGenerator(VOCS(variables=BOX, objectives={"f": "MINIMIZE"}))
    generator.ingest([{"a": 4.0, "b": 4.0, "f": -1.0}, {"a": 0.0, "b": 1.0, "f": np.nan}])
    assert run(generator, lambda point: {"f": 0.0}, 1, 2).x.tolist() == [4, 4]


def test_it_refuses_as_the_standard_says():
    for vocs, words in [
        (VOCS(variables=BOX, objectives={"f": "MINIMIZE", "g": "MINIMIZE"}), "one objective"),
        (VOCS(variables={"a": {"oak", "ash"}}, objectives={"f": "MINIMIZE"}), "'a' must be a number"),
    ]:
        with pytest.raises(ValueError, match=words):
            GestGenerator(vocs)
    generator = GestGenerator(VOCS(variables=BOX, objectives={"f": "MINIMIZE"}), budget=5)
    with pytest.raises(ValueError, match="5 points, not 6"):
        generator.suggest(6)
    assert [point["_id"] for point in generator.suggest(5)] == [0, 1, 2, 3, 4]
    with pytest.raises(ValueError, match="not one of this run's"):
        generator.ingest([{"_id": 5, "f": 1.0}])
