import pickle

import numpy as np
import pytest
from mrg32k3a.python import MRG32k3a

import qso


def draws(run):
    return (
        run.stream(0).random(),
        run.stream(1).random(),
        run.numpy(0).random(),
        run.numpy(1).random(),
        run.seed,
    )


def test_a_stream_is_the_mrg32k3a_generator_at_its_address():
    ours, theirs = qso.Run(seed=4, replication=7).stream(2), MRG32k3a(s_ss_sss_index=[4, 2, 7])
    assert [ours.random() for _ in range(5)] == pytest.approx([theirs.random() for _ in range(5)], rel=1e-15)
    assert [ours.randrange(100) for _ in range(5)] == [theirs.randrange(100) for _ in range(5)]


def test_seed_source_and_replication_each_matter_and_nothing_else_does():
    assert draws(qso.Run(1, 2)) == draws(qso.Run(1, 2))
    numbers = [number for seed in range(4) for r in range(4) for number in draws(qso.Run(seed, r))]
    assert len(set(numbers)) == len(numbers)


def test_asking_again_goes_on_along_the_stream():
    run = qso.Run()
    assert set(draws(run)[:4]).isdisjoint(draws(run)[:4])


def test_integer_seeds_fit_31_bits():
    seeds = [qso.Run(0, r).seed for r in range(2000)]
    assert min(seeds) > 0
    assert 2**30 < max(seeds) < 2**31


def test_inherited_methods_give_random_numbers():
    stream = qso.Run().stream()
    bits = np.array([[int(b) for b in f"{stream.getrandbits(37):037b}"] for _ in range(2000)])
    assert np.abs(bits.mean(axis=0) - 0.5).max() < 0.05
    assert np.std([stream.gauss(0, 1) for _ in range(2000)]) == pytest.approx(1, abs=0.06)
    assert len(set(stream.randbytes(64))) > 40


def test_a_pickled_stream_keeps_its_place_and_address():
    stream = qso.Run(3, 5).stream(1)
    stream.random()
    copy = pickle.loads(pickle.dumps(stream))
    assert (copy.random(), list(copy.s_ss_sss_index)) == (stream.random(), [3, 1, 5])


def test_restore_puts_the_generators_back():
    kept = []
    run = qso.Run(1, 1, keep=kept.append)
    assert run.restore("nothing") == "nothing"
    draws(run)
    run.save({"step": 3})
    retry = qso.Run(1, 1, checkpoint=kept[-1])
    early = retry.numpy(0)
    assert retry.restore() == {"step": 3}
    assert retry.numpy(0) is early
    assert draws(retry) == draws(run)
