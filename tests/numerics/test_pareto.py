"""Fronts and their volumes, against counting and sampling."""

import itertools

import numpy as np
import pytest

from qso.numerics import pareto


def counted_volume(points, side):
    cells = np.array(list(itertools.product(range(side), repeat=points.shape[1])))
    return (points[:, None] <= cells).all(axis=2).any(axis=0).sum()


@pytest.mark.parametrize("k", [1, 2, 3])
def test_whole_points_with_ties(k):
    for seed in range(30):
        points = np.random.default_rng(seed).integers(0, 8, (1 + seed, k)).astype(float)
        assert pareto.hypervolume(points, np.full(k, 6.0)) == counted_volume(points, 6)
        undominated = {
            tuple(p) for p in points if not ((points <= p).all(axis=1) & (points < p).any(axis=1)).any()
        }
        assert list(map(tuple, points[pareto.nondominated(points)])) == sorted(undominated)


@pytest.mark.parametrize("k", [1, 2, 3])
def test_the_expected_improvement_is_the_mean_improvement(k):
    rng, reference = np.random.default_rng(k), np.ones(k)
    front, mean, error = rng.uniform(0.2, 1, (6, k)), np.full((1, k), 0.4), np.full((1, k), 0.2)
    gains = [pareto.hypervolume(np.vstack([front, y]), reference) for y in rng.normal(mean, error, (3000, k))]
    gains = np.array(gains) - pareto.hypervolume(front, reference)
    found = pareto.expected_hypervolume_improvement(mean, error, pareto.undominated_boxes(front, reference))
    assert found[0] == pytest.approx(gains.mean(), abs=4 * gains.std() / np.sqrt(gains.size))
