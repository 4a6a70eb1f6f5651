#!/usr/bin/env bash
# Runs a command on two ranks, one on each of two hosts that are joined by a veth pair and reach nothing else.
# The second has its own name, a bare environment, and an empty file system over FOLDER.
# Usage: unshare --net --mount --uts two_hosts.sh FOLDER COMMAND...
set -euo pipefail
scratch=$(mktemp -d)
unshare --net --mount --uts sleep 120 >/dev/null 2>&1 &
second=$!
trap 'kill $second; rm -rf "$scratch"' EXIT
until [ "$(cat /proc/$second/comm)" = sleep ]; do sleep 0.01; done

# Addresses that are set aside for documentation.
printf '127.0.0.1 localhost\n192.0.2.1 first\n192.0.2.2 second\n' >"$scratch/hosts"
ip link add wire type veth peer name wire netns $second
configure='hostname $1; ip address add $2/24 dev wire; ip link set wire up; ip link set lo up; mount --bind $3 /etc/hosts'
bash -ec "$configure" - first 192.0.2.1 "$scratch/hosts"
nsenter -t $second -n -m -u bash -ec "$configure; mount -t tmpfs none \$4" - second 192.0.2.2 "$scratch/hosts" "$1"

# Open MPI calls this in place of ssh, with the host and then the command.
cat >"$scratch/remote-shell" <<END
#!/bin/sh
shift
exec nsenter -t $second -n -m -u env -i PATH=/usr/bin:/bin HOME=/ sh -c "\$*"
END
chmod +x "$scratch/remote-shell"
mpirun --allow-run-as-root --mca plm_rsh_agent "$scratch/remote-shell" --mca btl tcp,self --mca pml ob1 \
    --bind-to none --host first,second -n 2 "${@:2}"
