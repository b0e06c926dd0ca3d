import numpy as np
import pytest

import qso
from qso.models import telemarketing


def smooth(x):
    return [np.sin(x[0]) * x[1], np.exp(x[1] / 100), 7.0]


def test_the_jacobian_of_smooth_outputs():
    estimate = qso.gradient(smooth, [0.5, 200.0])
    truth = [[200 * np.cos(0.5), np.sin(0.5)], [0, np.exp(2) / 100], [0, 0]]
    errors = np.linalg.norm((estimate.jacobian - truth) * [0.5, 200], axis=1)
    assert (errors <= 0.005 * np.linalg.norm(np.multiply(truth, [0.5, 200]), axis=1)).all()
    assert estimate.hessian[0, 0, 1] == pytest.approx(np.cos(0.5), rel=0.05)
    assert estimate.accepted
    assert estimate.outputs.tolist() == smooth([0.5, 200.0])


def test_points_stay_inside_the_bounds_and_fixed_variables_have_no_slope():
    seen = []
    estimate = qso.gradient(
        lambda x: seen.append(x) or x[0] ** 2 + 3 * x[1] + x[2], [1, 0, 4], bounds=[(0, 1), (0, None), (4, 4)]
    )
    np.testing.assert_allclose(estimate.jacobian, [[2, 3, 0]], atol=1e-9)
    assert all(x[0] <= 1 and x[1] >= 0 and x[2] == 4 for x in seen)
    assert len(seen) == estimate.nfev == estimate.points


def noisy(x):
    return 3 * x[0] - x[1] + np.random.default_rng(x.view(np.uint64)).normal(0, 0.02)


def test_white_noise_is_accepted_by_w_squared_where_r_squared_would_shrink_into_it():
    options = {"points": 60, "max_fits": 6}
    with_test = qso.gradient(noisy, [1, 1], radius=0.3, options=options)
    without = qso.gradient(noisy, [1, 1], radius=0.3, options=options | {"normality_test": False})
    assert (with_test.accepted, with_test.radius, without.accepted) == (True, 0.3, False)
    np.testing.assert_allclose(with_test.jacobian, [[3, -1]], atol=0.06)
    assert np.abs(without.jacobian - [3, -1]).max() > 0.06
    assert with_test.outputs[0] == noisy(np.ones(2))


def cliff(x):
    return x[0] + 50.0 * (x[0] > 1.4)


def test_a_cliff_in_the_radius_is_left_out():
    estimate = qso.gradient(cliff, [1.0], radius=0.5, options={"points": 40})
    assert estimate.accepted
    assert estimate.radius < 0.4
    assert estimate.jacobian[0, 0] == pytest.approx(1)


def test_a_poor_fit_is_remembered_and_taken_further():
    options = {"points": 40, "max_fits": 1, "radius": 0.5}
    first = qso.gradient(cliff, [1.0], options=options)
    second = qso.gradient(cliff, [1.0], options=options, previous=first)
    assert (first.accepted, second.accepted) == (False, True)
    assert second.radius < first.radius
    assert second.nfev < first.nfev


def test_stored_points_are_reused():
    first = qso.gradient(smooth, [0.5, 200.0])
    again = qso.gradient(smooth, [0.501, 200.1], previous=first)
    assert 1 <= again.nfev <= 4 < first.nfev


def test_another_simulators_points_are_not_reused():
    def scaled(factor):
        return lambda x: factor * x[0]

    first = qso.gradient(scaled(2), [1.0])
    assert qso.gradient(scaled(2), [1.0], previous=first).nfev == 0
    with pytest.raises(qso.ProblemError, match="another simulator"):
        qso.gradient(scaled(3), [1.0], previous=first)
    with pytest.raises(qso.ProblemError, match="previous: must be"):
        qso.gradient(scaled(2), [1.0], previous=first.jacobian)


def test_only_a_share_of_the_points_has_to_fit():
    def spiky(x):
        return x[0] + 9.0 * (int(x[0] * 1e6) % 12 == 0)

    options = {"points": 60, "max_fits": 1}
    assert not qso.gradient(spiky, [1.0], options=options).accepted
    trimmed = qso.gradient(spiky, [1.0], options=options | {"fit_fraction": 0.8})
    assert trimmed.jacobian[0, 0] == pytest.approx(1)


def test_sampling_options():
    def sampled(**options):
        seen = []
        qso.gradient(lambda x: seen.append(x[0]) or x[0], [1.0], radius=0.5, options={"points": 9, **options})
        return np.array(seen)

    assert 0.1 < np.abs(sampled() - 1).max() <= 0.5
    assert np.abs(sampled(sampling_fraction=0.2) - 1).max() <= 0.1
    assert sampled(sampling_seed=5)[1] != sampled()[1]


def test_failures_nearby_never_enter_the_fit():
    estimate = qso.gradient(lambda x: x[0] ** 2 if x[0] < 1.02 else np.nan, [1.0])
    assert estimate.jacobian[0, 0] == pytest.approx(2)


def test_on_a_rough_path_it_beats_finite_differences():
    def lost(x, run):
        return telemarketing.simulate(np.r_[x, 0.5, 0.5, 0.5], run, calls=10_000)["lost"]

    # Overloaded, the operators never rest, so lost = 1 − Σμ/λ and its slope is −1/λ.
    fitted, differenced = [], []
    for seed in range(6):
        fitted.append(qso.gradient(lost, [1.0], seed=seed, radius=0.2, options={"points": 20}).jacobian[0, 0])
        differenced.append((lost([1.01], qso.Run(seed)) - lost([0.99], qso.Run(seed))) / 0.02)
    error = np.abs(np.array([fitted, differenced]) + 1 / 3).mean(axis=1)
    assert error[0] < min(0.05, error[1] / 3)


@pytest.mark.parametrize(
    ("keywords", "words"),
    [
        ({"options": {"radious": 1}}, "did you mean 'radius'"),
        ({"options": {"significance": 0.2}}, "tabulated at 0.15"),
        ({"options": {"points": 3}}, "needs more than 3"),
        ({"radius": -1}, "radius: should be greater than 0"),
        ({"bounds": [(2, 3)]}, "outside the bounds"),
    ],
)
def test_mistakes_are_named(keywords, words):
    with pytest.raises(qso.ProblemError, match=words):
        qso.gradient(cliff, [1.0], **keywords)


def test_the_gradient_method_fills_its_batch_and_saves_rounds():
    def solve(batch):
        sizes = lambda x: float(np.cosh(x - [1, 2]).sum())  # noqa: E731
        result = qso.minimize(sizes, [3, 0], method="gradient", batch=batch, budget=2000)
        assert result.x == pytest.approx([1, 2], abs=1e-2)
        return result

    alone, batched = solve(1), solve(16)
    assert batched.nfev >= 0.9 * 16 * batched.rounds
    assert batched.rounds < alone.rounds
