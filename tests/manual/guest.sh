#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage, in the guest: tests/manual/guest.sh FILE...
# Run each file's commands with a fresh module, beside the service and the files that they name.
set -euo pipefail

SERVICE=/sys/fs/cgroup/system.slice/redis-server.service

mkdir -p $SERVICE /tmp/etc/memos
cp tools/memosctl/memos.toml /tmp/etc/memos
cp /etc/ld.so.cache /etc/passwd /tmp/etc
mount --bind /tmp/etc /etc
redis-server --port 7000 --save '' >/dev/null &
export pid=$!
echo "$pid" >$SERVICE/cgroup.procs
until redis-cli -p 7000 ping &>/dev/null; do sleep 0.1; done

for file; do
	insmod "$MEMOS_BUILD/memos.ko" geometry=paper
	# The README's commands start in the checkout, which is read-only.
	[[ $file == */README.md ]] && folder=$PWD || folder=$(mktemp -d)
	(cd "$folder" && bash -exc "$(sed -E 's/--duration [0-9]+/--duration 1/' "$file")")
	redis-cli shutdown nosave &>/dev/null || :
	rmmod memos
done
