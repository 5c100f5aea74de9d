#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: tests/scale/run.sh [small|idle|large|pages|processes|ceiling|neighbour|latency|interrupts]...
# Measure how the cost of memos grows, with the module that `make module` left. See docs/scale.md.
set -euo pipefail
here=$(dirname "$(realpath "$0")")
# shellcheck source=scripts/lib.sh
. "$here/../../scripts/lib.sh"

out=$ROOT/build/scale
# A nanosecond is one guest instruction, and idle time is skipped.
counted=(--cpus 1 --accel tcg --qemu-arg=-icount '--qemu-arg=shift=0,sleep=off')

guest() { "$ROOT/qemu/run" --flavour normal --append "$NO_DAMON_STAT" --timeout 3600 "$@"; }

# memory FAST_MIB SLOW_MIB HOT_MIB CHANGES
memory() {
	guest "${counted[@]}" --fast "$1M" --slow "$2M" --env "FAST_MIB=$1" --env "SLOW_MIB=$2" \
		--env "HOT_MIB=$3" --env "CHANGES=$4" -- "$out/scale" memory
}

measure() {
	say "measuring: $1"
	case $1 in
	small) memory 384 640 200 0 ;;
	idle) memory 3072 7168 200 0 ;;
	large) memory 3072 7168 2048 1 ;;
	pages) guest "${counted[@]}" -- "$out/scale" private_page shared_page ;;
	processes) guest "${counted[@]}" --fast 1G -- "$out/scale" idle_processes busy_processes ;;
	ceiling) guest "${counted[@]}" --fast 1G -- "$out/scale" ceiling ;;
	neighbour)
		for seed in ${SEEDS:-1 2 3}; do
			guest "${counted[@]}" --fast 256M --slow 512M --disk 64M --env "SEED=$seed" -- \
				"$out/scale" alone friendly hostile || die "seed $seed failed; see $out/$1.log"
		done
		;;
	latency) guest "${counted[@]}" --fast 512M --slow 768M -- "$out/scale" latency ;;
	interrupts) guest --cpus 3 --fast 256M --slow 256M -- "$out/scale" interrupts ;;
	*) die "unknown measurement '$1': use small, idle, large, pages, processes, ceiling, neighbour, latency or interrupts" ;;
	esac >"$out/$1.log" || die "$1 failed; see $out/$1.log"
}

forget_outer_make
make -s -C "$here" -f "$ROOT/tests/kselftests/program.mk" KDIR="$("$ROOT/scripts/kernel.sh" normal)" \
	PROGRAM="$out/scale" >&2
(($#)) || set -- pages small idle large processes ceiling neighbour latency interrupts
for name; do measure "$name"; done
cd "$out"
awk -f "$here/table.awk" "${@/%/.log}"
