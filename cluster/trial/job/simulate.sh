#!/usr/bin/env bash
# A noisy bowl. It fails unless it runs on the scratch file system, and its srun and mpirun on its own node.
set -euo pipefail
[[ $PWD == /tmp/scratch/* ]] || { echo "error: working in $PWD" >&2; exit 1; }
here=$(hostname)
nodes=$({ srun hostname; srun --ntasks=2 hostname; mpirun --allow-run-as-root -n 2 hostname; } | xargs)
[[ $nodes == "$here $here $here $here $here" ]] || { echo "error: $here started tasks on $nodes" >&2; exit 1; }
sleep 2
awk -v a="$1" -v b="$2" -v seed="$3" 'BEGIN { srand(seed); print (a - 1)^2 + (b - 2)^2 + 0.2 * rand() }'
