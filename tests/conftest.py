import os

import pytest

for name in ("OMP_NUM_THREADS", "OPENBLAS_NUM_THREADS"):  # the tests already run on all cores
    os.environ.setdefault(name, "1")


@pytest.fixture(scope="module")
def master():
    import qso

    with qso.Master(workers=2) as held:
        yield held
