#!/bin/bash
# Runs a command as the first process of a User-mode Linux guest, prints its status, and powers off.
# usage: init.sh FOLDER COMMAND...
# The guest starts on the host's root, read-only. An overlay keeps all that it writes in its own memory.
set -euo pipefail
if (($$ != 1)); then
    echo "init.sh is only for the guest that guest.py boots" >&2
    exit 2
fi
export PATH="$PATH:/usr/sbin:/usr/bin:/sbin:/bin"

power_off() {
    echo "guest exit status: $?"
    echo o > /proc/sysrq-trigger
    sleep 60  # the kernel would panic if its first process ended
}
mount -t proc proc /proc
trap power_off EXIT

modules=/usr/lib/uml/modules
scratch=/dev/scratch
mkdir $scratch
mount -t tmpfs tmpfs $scratch
mkdir $scratch/{upper,work,root}
insmod "$modules/$(uname -r)/kernel/fs/overlayfs/overlay.ko"
mount -t overlay -o lowerdir=/,upperdir=$scratch/upper,workdir=$scratch/work overlay $scratch/root
cd $scratch/root
mount -t proc proc proc
mkdir .host
pivot_root . .host

mount -t sysfs sysfs /sys
mount -t devtmpfs devtmpfs /dev
mkdir -p /dev/pts /dev/shm /run/openvswitch /run/steadyflow /lib/modules
mount -t devpts devpts /dev/pts
ln -s /proc/self/fd /dev/fd
for folder in /dev/shm /run/openvswitch /run/steadyflow; do  # hides the host's daemons and labs
    mount -t tmpfs tmpfs $folder
done
mount --bind $modules /lib/modules  # loading them is left to the lab
ip link set lo up

cd "$1"
"${@:2}" </dev/null
