"""Common random numbers: what one replication of a stochastic simulator is handed."""

import io
import pickle
from collections.abc import Callable
from typing import Any

import cloudpickle
import numpy as np
from mrg32k3a.rust import MRG32k3a

from qso.core.errors import whole

# First entries of the NumPy spawn keys, so that no two uses of one seed share random numbers.
_SOURCES, _INTEGER_SEED, _SOLVER = range(3)


class Stream(MRG32k3a):  # type: ignore[misc]
    """An mrg32k3a generator on which every method of `random.Random` works, and which pickles."""

    gauss_next: float | None = None
    # Keeps randrange and choice on the parent's numbers, though getrandbits is new.
    _randbelow = vars(MRG32k3a)["_randbelow"]

    def getrandbits(self, k: int) -> int:
        # The inherited method reads an unseeded Mersenne Twister, and so returns 0.
        bits, words = 0, -(-k // 16)
        for _ in range(words):
            bits = bits << 16 | int(self.random() * 65536)
        return bits >> (16 * words - k)

    def __reduce__(self) -> tuple[Any, ...]:
        return _stream_at, (list(self.s_ss_sss_index),), (tuple(self.getstate()), self.gauss_next)

    def __setstate__(self, state: tuple[tuple[int, ...], float | None]) -> None:
        position, self.gauss_next = state
        self.setstate(position)


def _stream_at(address: list[int]) -> Stream:
    return Stream(s_ss_sss_index=address)


class _Unpickler(pickle.Unpickler):
    def find_class(self, module: str, name: str) -> Any:
        """A checkpoint of format 1 may hold a stream, which then lived in another module."""
        return super().find_class(__name__ if module == "qso.streams" else module, name)


class Run:
    """One replication. The same seed and replication give the same numbers at every point."""

    def __init__(
        self,
        seed: int = 0,
        replication: int = 0,
        checkpoint: bytes | None = None,
        keep: Callable[[bytes], None] | None = None,
    ) -> None:
        self.replication = replication
        self._seed = seed
        self._checkpoint = checkpoint
        self._keep = keep
        self._notes: list[str] = []  # warnings for the user, each of which is shown once in a run
        self._streams: dict[int, Stream] = {}
        self._generators: dict[int, np.random.Generator] = {}

    def __repr__(self) -> str:
        return f"Run(seed={self._seed}, replication={self.replication})"

    def stream(self, source: int = 0) -> Stream:
        """The mrg32k3a generator at (seed, source, replication). Asking again goes on along it."""
        if source not in self._streams:
            self._streams[source] = _stream_at([self._seed, whole("a source", source, 0), self.replication])
        return self._streams[source]

    def numpy(self, source: int = 0) -> np.random.Generator:
        """A NumPy generator for this source of randomness. Asking again goes on along it."""
        if source not in self._generators:
            key = (_SOURCES, whole("a source", source, 0), self.replication)
            self._generators[source] = _generator(self._seed, key)
        return self._generators[source]

    @property
    def seed(self) -> int:
        """A 31-bit seed for a simulator with a generator of its own. Never 0, which many refuse."""
        sequence = np.random.SeedSequence(self._seed, spawn_key=(_INTEGER_SEED, 0, self.replication))
        return 1 + int(sequence.generate_state(1)[0]) % (2**31 - 2)

    def save(self, state: Any) -> None:
        """Keep `state`, and the place reached in each generator, for a retry on any worker."""
        streams = {source: stream.__reduce__()[2] for source, stream in self._streams.items()}
        generators = {source: rng.bit_generator.state for source, rng in self._generators.items()}
        self._checkpoint = cloudpickle.dumps((state, streams, generators))
        if self._keep:
            self._keep(self._checkpoint)

    def restore(self, default: Any = None) -> Any:
        """The state last saved, or `default`. The generators go back to where they were then."""
        if self._checkpoint is None:
            return default
        state, streams, generators = _Unpickler(io.BytesIO(self._checkpoint)).load()
        for source, position in streams.items():
            self.stream(source).__setstate__(position)
        for source, position in generators.items():
            self.numpy(source).bit_generator.state = position
        return state


def solver_generator(seed: int, leg: int = 0) -> np.random.Generator:
    """Random numbers for choosing points, apart from all that simulators see."""
    return _generator(seed, (_SOLVER, 0, leg))


def _generator(seed: int, key: tuple[int, int, int]) -> np.random.Generator:
    return np.random.Generator(np.random.PCG64(np.random.SeedSequence(seed, spawn_key=key)))
