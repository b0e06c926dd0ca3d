"""How many workers of each kind a cluster has room for. Pure."""

from collections import Counter
from collections.abc import Mapping, Sequence
from typing import NamedTuple

from qso.core.messages import Needs


class Node(NamedTuple):
    resources: Mapping[str, float]
    labels: Mapping[str, str]


def share_out(nodes: Sequence[Node], jobs: Sequence[Needs]) -> Counter[Needs]:
    """Fill each node, giving the next worker to the kind that has the fewest CPUs for each of its jobs."""
    claims = Counter(jobs)
    workers: Counter[Needs] = Counter()
    for node in nodes:
        free = Counter(node.resources)
        kinds = [
            needs for needs in claims if all(node.labels.get(name) == value for name, value in needs.labels)
        ]
        while kinds := [
            needs for needs in kinds if all(free[name] >= n - 1e-9 for name, n in _amounts(needs))
        ]:
            needs = min(kinds, key=lambda needs: workers[needs] * needs.cpus / claims[needs])
            workers[needs] += 1
            free.subtract(dict(_amounts(needs)))
    return workers


def _amounts(needs: Needs) -> tuple[tuple[str, float], ...]:
    return (("CPU", needs.cpus), *needs.resources)
