#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: tests/microbench/migration.sh [speed|stall|busy]...
# Compare memos's migration with move_pages(2). It measures the modules that `make module` left.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../../scripts/lib.sh"

program=$ROOT/build/microbench/migration
# A nanosecond is one guest instruction, whatever else the host is doing.
counted=(--accel tcg --qemu-arg=-icount '--qemu-arg=shift=0,sleep=off')

measure() {
	local options
	case $1 in
	speed)
		echo "# One CPU; guest instructions as ns"
		options=(--cpus 1 "${counted[@]}") ;;
	stall)
		echo "# A thread maps, faults and reads while 64 MiB move; one CPU, instructions as ns"
		options=(--cpus 1 "${counted[@]}") ;;
	busy)
		echo "# The process also runs on a second CPU; wall-clock time"
		options=(--cpus 2) ;;
	*) die "unknown measurement '$1': use speed, stall or busy" ;;
	esac
	# shellcheck disable=SC2016 # the guest expands it
	"$ROOT/qemu/run" --flavour normal --append "$NO_DAMON_STAT" --fast 512M --slow 512M "${options[@]}" --load -- \
		sh -c 'insmod "$MEMOS_BUILD/softdma.ko" && exec "$@"' sh "$program" "$1"
}

mkdir -p "$(dirname "$program")"
"${CC:-cc}" -O2 -Wall -Werror -D_GNU_SOURCE -pthread -static -I"$ROOT/src/uapi" \
	-o "$program" "$ROOT/tests/microbench/migration.c"
(($#)) || set -- speed stall busy
for name; do measure "$name"; done
