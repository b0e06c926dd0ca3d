#!/usr/bin/env bash
# Solves one study on a Ray cluster that lasts as long as the job. With the environment that holds
# qso activated, and it, the study and your home on a file system that the nodes share:
#   sbatch cluster/slurm.sbatch STUDY.toml [OPTIONS OF qso run]
# The run ends with an answer before the job's time does, and the same command goes on from there.
# With QSO_SCRATCH=FOLDER before that command, the simulations' working directories are made there.

# EDIT these three, and add your partition and account.
#SBATCH --nodes=4
#SBATCH --cpus-per-task=16
#SBATCH --time=12:00:00

#SBATCH --ntasks-per-node=1
#SBATCH --no-kill
#SBATCH --job-name=qso
set -euo pipefail
[[ $# -gt 0 ]] || { echo "usage: sbatch slurm.sbatch STUDY.toml [OPTIONS OF qso run]" >&2; exit 2; }

# Jobs may share a node, so each has its own ports and sockets. None calls `ray stop`, which kills by name.
port=$((20000 + SLURM_JOB_ID % 10000))
address=$(hostname):$port
sockets=/tmp/qso-$SLURM_JOB_ID  # the job's own TMPDIR can be too long for a socket's path
node=(--block --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0)
trap 'kill $(jobs -p) 2>/dev/null || true; wait' EXIT

start_node() {
  local cpus=$SLURM_CPUS_PER_TASK memory=()
  [[ -z ${SLURM_MEM_PER_NODE:-} ]] || memory=(--memory=$((SLURM_MEM_PER_NODE << 20)))
  [[ -z ${SLURM_MEM_PER_CPU:-} ]] || memory=(--memory=$((SLURM_MEM_PER_CPU * cpus << 20)))
  [[ -z ${QSO_SCRATCH:-} ]] || { mkdir -p "$QSO_SCRATCH" && export TMPDIR=$QSO_SCRATCH; } || exit
  # A simulator's own srun or mpirun sees a job of this one node, and shares its cores with Ray's step.
  unset SLURM_CPUS_PER_TASK SLURM_NTASKS_PER_NODE SLURM_NPROCS "${!SLURM_CPU_BIND@}" "${!SLURM_STEP_@}"
  export SLURM_OVERLAP=1 SLURM_NTASKS=1 SLURM_NNODES=1 SLURM_JOB_NUM_NODES=1 SLURM_TASKS_PER_NODE=$cpus
  export SLURM_NODELIST=$SLURMD_NODENAME SLURM_JOB_NODELIST=$SLURMD_NODENAME SLURM_JOB_CPUS_PER_NODE=$cpus
  bin=$(mktemp -d "${TMPDIR:-/tmp}/qso-bin.XXXXXX") || exit  # no variable keeps srun on this node
  printf '#!/bin/sh\nexec %q --nodelist=%q "$@"\n' "$(command -v srun)" "$SLURMD_NODENAME" >"$bin/srun"
  chmod +x "$bin/srun"
  trap 'kill $(jobs -p) 2>/dev/null; wait; rm -r "$bin"' EXIT
  PATH=$bin:$PATH ray start "$@" --num-cpus="$cpus" --num-gpus="${SLURM_GPUS_ON_NODE:-0}" "${memory[@]}" &
  wait $!
}

export RAY_AUTH_MODE=token
ray get-auth-token --generate >/dev/null

ray start --head --port="$port" --num-cpus=0 --num-gpus=0 --memory=0 --temp-dir="$sockets/head" "${node[@]}" \
  --include-dashboard=false --disable-usage-stats >&2 &
srun --cpus-per-task="$SLURM_CPUS_PER_TASK" --overlap --kill-on-bad-exit=0 --wait=0 --no-kill \
  bash -c "$(declare -f start_node); start_node \"\$@\"" - \
  --address="$address" --temp-dir="$sockets/node" "${node[@]}" >&2 &

# The default batch is the number of slots that the run finds at its start, so wait for them all.
timeout 300 python - "$address" $((SLURM_JOB_NUM_NODES * SLURM_CPUS_PER_TASK)) >&2 <<'PYTHON' &
import sys, time, ray

ray.init(sys.argv[1])
while ray.cluster_resources().get("CPU", 0) < int(sys.argv[2]):
    time.sleep(1)
PYTHON
wait -n || { echo "not all nodes joined Ray at $address" >&2; exit 1; }  # also if Ray fails to start

qso run "$@" --ray "$address"
