#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Count the instructions of a cached 4 KiB pread() on ext4, without memos and as a target.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../../scripts/lib.sh"

program=$ROOT/build/microbench/reads
mkdir -p "$(dirname "$program")"
"${CC:-cc}" -O2 -Wall -Werror -D_GNU_SOURCE -static -o "$program" "$ROOT/tests/microbench/reads.c"
# shellcheck disable=SC2016 # the guest expands it
"$ROOT/qemu/run" --flavour normal --append "$NO_DAMON_STAT" --cpus 1 --disk 32M --accel tcg \
	--qemu-arg=-icount '--qemu-arg=shift=0,sleep=off' -- sh -ec '
	mkfs.ext4 -q -b 4096 /dev/vda && mount /dev/vda /mnt
	echo "module not loaded: $("$0" /mnt/file)"
	insmod "$MEMOS_BUILD/memos.ko" && memosctl target add --cgroup /
	echo "as a target:       $("$0" /mnt/file)"' "$program"
