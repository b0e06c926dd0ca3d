#!/usr/bin/env bash
# Process 1 of a test host. hosts.py starts it in new network, process, mount and host name namespaces.
set -euo pipefail
[[ $$ -eq 1 && $# -eq 3 ]] || { echo "host.sh is for hosts.py alone" >&2; exit 2; }
name=$1 disk=$2 shared=$3

hostname "$name"
mount --bind "$shared" "$disk/shared"
mount --bind "$disk/passwd" /etc/passwd
mount --bind "$disk/hosts" /etc/hosts
mount -t tmpfs tmpfs /dev/shm
mount -t tmpfs tmpfs /run
mount --rbind "$disk" /tmp  # which hides the other hosts' disks

touch /tmp/up
until [[ -e /tmp/connected ]]; do sleep 0.1; done
bash /tmp/boot &
wait  # and reap orphans meanwhile
