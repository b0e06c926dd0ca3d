#!/usr/bin/env bash
# Process 1 of a test host. run.py starts it in new network, process, mount and host name namespaces.
set -euo pipefail
[[ $$ -eq 1 && $# -eq 3 ]] || { echo "host.sh is for run.py alone" >&2; exit 2; }
name=$1 disk=$2 wheels=$3

hostname "$name"
mount --bind "$wheels" "$disk/wheels"
mount --bind "$disk/passwd" /etc/passwd
mount --bind "$disk/hosts" /etc/hosts
mount -t tmpfs tmpfs /dev/shm
mount -t tmpfs tmpfs /run
mkdir /run/sshd
mount --rbind "$disk" /tmp  # which hides the other hosts' disks

/usr/sbin/sshd -D -e -f /tmp/sshd_config &
wait  # and reap orphans meanwhile
