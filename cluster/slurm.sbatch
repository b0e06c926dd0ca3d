#!/usr/bin/env bash
# Solves one study on a Ray cluster that lasts as long as the job. With the environment that holds
# qso activated, and it, the study and your home on a file system that the nodes share:
#   sbatch cluster/slurm.sbatch STUDY.toml [OPTIONS OF qso run]
# If the time runs out, the same command resumes the run.

# EDIT these three, and add your partition and account.
#SBATCH --nodes=4
#SBATCH --cpus-per-task=16
#SBATCH --time=12:00:00

#SBATCH --ntasks-per-node=1
#SBATCH --job-name=qso
set -euo pipefail
[[ $# -gt 0 ]] || { echo "usage: sbatch slurm.sbatch STUDY.toml [OPTIONS OF qso run]" >&2; exit 2; }

# Jobs may share a node, so each has its own ports and sockets. None calls `ray stop`, which kills by name.
port=$((20000 + SLURM_JOB_ID % 10000))
address=$(hostname):$port
scratch=/tmp/qso-$SLURM_JOB_ID  # the job's own TMPDIR can be too long for a socket's path
node=(--block --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0)
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT

export RAY_AUTH_MODE=token
ray get-auth-token --generate >/dev/null

ray start --head --port="$port" --num-cpus=0 --temp-dir="$scratch/head" "${node[@]}" \
  --include-dashboard=false --disable-usage-stats >&2 &
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --kill-on-bad-exit=0 --wait=0 --no-kill \
  ray start --address="$address" --num-cpus="$SLURM_CPUS_PER_TASK" --temp-dir="$scratch/node" "${node[@]}" >&2 &

# The default batch is the number of slots that the run finds at its start, so wait for them all.
timeout 300 python - "$address" $((SLURM_JOB_NUM_NODES * SLURM_CPUS_PER_TASK)) >&2 <<'PYTHON' &
import sys, time, ray

ray.init(sys.argv[1])
while ray.cluster_resources().get("CPU", 0) < int(sys.argv[2]):
    time.sleep(1)
PYTHON
wait -n || { echo "not all nodes joined Ray at $address" >&2; exit 1; }  # also if Ray fails to start

qso run "$@" --ray "$address"
