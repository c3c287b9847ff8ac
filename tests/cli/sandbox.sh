#!/usr/bin/env bash
# The first process of a Sandbox, run in its folder with persistfs's path and a time limit.
set -eu

# A copy of another test's mount would keep its daemon alive.
findmnt -rno TARGET -t fuse.persistfs | xargs -r -d '\n' umount -cil 2>/dev/null || true

mkdir .dev .bin
mount -t tmpfs -o mode=755 dev .dev
cp -a /dev/{null,zero,full,random,urandom,fuse,fd,stdin,stdout,stderr} .dev
chmod 666 .dev/fuse
mount --move .dev /dev
mount -t tmpfs -o mode=755 run /run

# The build folder may be closed to other users.
touch .bin/persistfs
mount --bind "$1" .bin/persistfs

echo ready
# When this ends, the kernel ends every process in the namespace.
timeout "$2" cat
