"""The time of one experiment on all cores, in `qso compare` and in SimOpt, each in a new process."""

import subprocess
import sys
import tempfile

from tables import table
from throughput import timed

OURS = """
import qso
problems, solvers = ["simopt:SSCONT-1", "simopt:DYNAMNEWS-1"], ["simopt:RNDSRCH", "simopt:NELDMD"]
qso.compare({"problems": problems, "solvers": solvers, "macroreplications": 4}, workers=-1, run_dir="run")
"""
THEIRS = """
import os
os.environ["MRG32K3A_BACKEND"] = "rust"
from simopt.experiment_base import ProblemSolver, post_normalize
for problem in ("SSCONT-1", "DYNAMNEWS-1"):
    pairs = [ProblemSolver(solver, problem, create_pickle=False) for solver in ("RNDSRCH", "NELDMD")]
    for pair in pairs:
        pair.run(4)
        pair.post_replicate(100)
    post_normalize(pairs, 200)
"""


def seconds(script):
    with tempfile.TemporaryDirectory() as folder:
        return timed(lambda: subprocess.run([sys.executable, "-c", script], cwd=folder, check=True))


if __name__ == "__main__":
    ours, theirs = seconds(OURS), seconds(THEIRS)
    table(
        ["qso", "SimOpt, with its Rust generator", "Ratio"],
        [(f"{ours:.1f} s", f"{theirs:.1f} s", f"{ours / theirs:.2f}")],
    )
