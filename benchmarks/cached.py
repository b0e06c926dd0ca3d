"""What the benchmarks with slow peers share: their command line, and a store of the peers' results.

If QSO_PEERS names a folder, each seeded result of a peer is kept there and used again.
Empty it after changing a problem or a peer's version.
"""

import argparse
import json
import logging
import os
import re
import warnings
from concurrent.futures import ProcessPoolExecutor
from pathlib import Path


def cached(problem, peer, seed, compute):
    """What `compute()` returns, which must be fit for JSON."""
    if not (folder := os.environ.get("QSO_PEERS")):
        return compute()
    path = Path(folder, re.sub(r"[^\w.]+", "-", f"{problem}.{peer}.{seed}.json"))
    if not path.exists():
        path.parent.mkdir(parents=True, exist_ok=True)
        draft = path.with_suffix(f".{os.getpid()}")
        draft.write_text(json.dumps(compute()))
        draft.replace(path)
    return json.loads(path.read_text())


def arguments(description, seeds, peers):
    """`seeds` has the default number of seeds for each track."""
    parser = argparse.ArgumentParser(description=description, formatter_class=argparse.RawTextHelpFormatter)
    parser.add_argument("track", choices=seeds)
    parser.add_argument("--batch", type=int, help="qso's batch")
    parser.add_argument("--seeds", type=int, help=f"by default {seeds}")
    parser.add_argument("--processes", type=int, help="by default one for each core")
    parser.add_argument("--skip", action="append", default=[], choices=peers, help="leave a peer out")
    parser.add_argument("--peers-only", action="store_true", help="only fill the folder QSO_PEERS")
    options = parser.parse_args()
    if options.peers_only and not os.environ.get("QSO_PEERS"):
        parser.error("--peers-only needs a folder in QSO_PEERS")
    options.seeds = options.seeds or seeds[options.track]
    return options


def quiet():
    warnings.simplefilter("ignore")
    logging.disable(logging.WARNING)


def processes(options):
    return ProcessPoolExecutor(options.processes, initializer=quiet)


def fill(pool, function, jobs):
    for job, _ in zip(jobs, pool.map(function, *zip(*jobs, strict=True)), strict=True):
        print(*job, sep=", ", flush=True)
