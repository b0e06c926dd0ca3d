#!/usr/bin/env bash
# The job of htcondor.sub: makes this slot a node of the Ray cluster, for a limited time.
set -euo pipefail
[[ $# -eq 4 ]] || { echo "usage: htcondor.sh HOST:PORT VENV CPUS HOURS" >&2; exit 2; }
head=$1 venv=$2 cpus=$3 hours=$4
[[ -x $venv/bin/ray ]] || { echo "$HOSTNAME has no $venv/bin/ray; see venv in htcondor.sub" >&2; exit 1; }

chmod 600 auth_token
export RAY_AUTH_MODE=token RAY_AUTH_TOKEN_PATH=$PWD/auth_token
export PATH=$venv/bin:${PATH:-/usr/bin:/bin} HOME=${HOME:-$PWD}

# Slots share machines, so each has its own ports and sockets. None calls `ray stop`, which kills by name.
scratch=$(mktemp -d /tmp/qso-XXXXXX)  # the job's own TMPDIR can be too long for a socket's path
trap 'kill $(jobs -p) 2>/dev/null || true; wait; rm -rf "$scratch"' EXIT
timeout "${hours}h" ray start --address="$head" --num-cpus="$cpus" --block --temp-dir="$scratch" \
  --min-worker-port=0 --max-worker-port=0 --dashboard-agent-listen-port=0 &
wait $! || { status=$?; [[ $status -eq 124 ]] || exit $status; }  # 124: the hours are over
