"""qso as a generator of the gest-api standard, which libEnsemble, Xopt and Optimas use."""

import logging
import math
import sys
from collections.abc import Mapping
from typing import Any

import numpy as np
from gest_api import Generator
from gest_api import vocs as kinds

from qso.core.errors import ProblemError
from qso.core.problem import Constraint
from qso.core.result import Result
from qso.driver.optimizer import Optimizer, Trial

_NO_BUDGET = 10**9


class GestGenerator(Generator):  # type: ignore[misc]
    """Takes the keywords of `qso.Optimizer` that the VOCS does not state.

    The host decides when to stop, so by default there is no budget, no end to restarts, and no validation.
    `seed_name` names a constant of the VOCS, which in each point then holds the seed of its replication.
    """

    returns_id = True

    def __init__(self, vocs: Any, seed_name: str | None = None, **keywords: Any) -> None:
        super().__init__(vocs)
        if seed_name is not None and seed_name not in vocs.constants:
            raise ProblemError(f"seed_name: the VOCS has no constant {seed_name!r}")
        self.vocs, self._seed_name = vocs, seed_name
        self._keywords: dict[str, Any] = {"stochastic": seed_name is not None} | keywords
        self._optimizer: Optimizer | None = None
        self._earlier: list[Mapping[str, Any]] = []
        self._spare: list[Trial] = []

    def suggest(self, num_points: int | None = None) -> list[dict[str, Any]]:
        self._optimizer = self._optimizer or self._begin()
        count = (self._keywords.get("batch") or 1) if num_points is None else int(num_points)
        self._spare += self._optimizer.ask(max(count - len(self._spare), 0))
        if num_points is not None and len(self._spare) < count:
            why = (
                "the search has ended"
                if self._optimizer.done
                else "it needs the results of those that are out"
            )
            raise ProblemError(f"qso has {len(self._spare)} points, not {count}: {why}")
        trials, self._spare = self._spare[:count], self._spare[count:]
        return [self._point(trial) for trial in trials]

    def ingest(self, results: list[dict[str, Any]]) -> None:
        """Points from elsewhere are a warm start, so they count only before the first suggestion."""
        for result in results:
            if self._optimizer is None and (self._keywords.get("run_dir") is None or "_id" not in result):
                self._earlier.append(result)
            elif "_id" in result:
                self._optimizer = self._optimizer or self._begin()
                self._optimizer.tell(result["_id"], self._outputs(result))
            else:
                logging.getLogger("qso").warning(
                    "a result without an _id is ignored, as the search has begun"
                )

    def result(self) -> Result:
        """As `qso.Optimizer.result`. Its `fun` is negated if the objective is maximised."""
        self._optimizer = self._optimizer or self._begin()
        return self._optimizer.result()

    def finalize(self) -> None:
        if self._optimizer:
            self._optimizer.result()  # which takes in the last results
            self._optimizer.close()

    def _validate_vocs(self, vocs: Any) -> None:
        if [type(kind) for kind in vocs.objectives.values()] not in (
            [kinds.MinimizeObjective],
            [kinds.MaximizeObjective],
        ):
            raise ProblemError("vocs: qso takes one objective, to minimise or to maximise")
        for name, variable in vocs.variables.items():
            if type(variable) is not kinds.ContinuousVariable or np.dtype(variable.dtype).kind not in "fiu":
                raise ProblemError(
                    f"vocs: variable {name!r} must be a number in a range; for a whole one, set dtype to int"
                )

    def _begin(self) -> Optimizer:
        variables, keywords = list(self.vocs.variables.values()), dict(self._keywords)
        ((name, sense),) = self.vocs.objectives.items()
        sign = -1 if isinstance(sense, kinds.MaximizeObjective) else 1
        if "budget" not in keywords:
            keywords = {"budget": _NO_BUDGET, "validate": 0} | keywords
            if "method" not in keywords:
                keywords["options"] = {"restarts": sys.maxsize, **keywords.get("options", {})}
        if self._earlier:
            points = [[result[own] for own in self.vocs.variables] for result in self._earlier]
            keywords["warm_start"] = points, list(map(self._outputs, self._earlier))
        return Optimizer(
            [np.mean(own.domain) if own.default_value is None else own.default_value for own in variables],
            bounds=[own.domain for own in variables],
            integers=list(map(_is_whole, variables)),
            objective=lambda x, y: sign * y[name],
            constraints=[_constraint(*entry) for entry in self.vocs.constraints.items()],
            **keywords,
        )

    def _point(self, trial: Trial) -> dict[str, Any]:
        pairs = zip(self.vocs.variables.items(), trial.x.tolist(), strict=True)
        point = {name: int(value) if _is_whole(variable) else value for (name, variable), value in pairs}
        point |= {name: constant.value for name, constant in self.vocs.constants.items()}
        return point | ({self._seed_name: trial.run.seed} if self._seed_name else {}) | {"_id": trial.number}

    def _outputs(self, result: Mapping[str, Any]) -> dict[str, Any]:
        return {name: result.get(name, math.nan) for name in (*self.vocs.objectives, *self.vocs.constraints)}


def _is_whole(variable: Any) -> bool:
    return np.dtype(variable.dtype).kind in "iu"


def _constraint(name: str, limit: Any) -> Constraint:
    if isinstance(limit, kinds.BoundsConstraint):
        lower, upper = limit.range
    else:
        lower, upper = (
            (-math.inf, limit.value)
            if isinstance(limit, kinds.LessThanConstraint)
            else (limit.value, math.inf)
        )
    return Constraint(lambda x, y: y[name], lower, upper, name)
