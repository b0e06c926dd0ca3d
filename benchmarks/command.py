"""What qso adds to each run of a trivial program, through a worker and with the journal on."""

import subprocess

import numpy as np
from tables import table
from throughput import batches_through, timed

import qso

COUNT, PROGRAM = 200, ["echo", "1.5"]


def bare():
    for _ in range(COUNT):
        subprocess.run(PROGRAM, capture_output=True, check=True)


if __name__ == "__main__":
    with qso.Master(workers=1) as master, batches_through(master, qso.Command(PROGRAM)) as batch:
        ours, theirs = 1e3 / COUNT * np.median([(batch(COUNT), timed(bare)) for _ in range(8)][1:], axis=0)
    table(
        ["qso", "subprocess.run", "Added"],
        [(f"{ours:.2f} ms", f"{theirs:.2f} ms", f"{ours - theirs:.2f} ms")],
    )
