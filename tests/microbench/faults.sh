#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: tests/microbench/faults.sh [--no-baseline]
# Count the guest instructions of plain and coloured page faults, with 512 MiB and
# with ten times that. --no-baseline leaves out the kernel without the hooks, whose
# first build takes minutes. It measures the module that `make module` left.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../../scripts/lib.sh"

[[ $* == '' || $* == --no-baseline ]] || die "unknown argument '$*': only --no-baseline is known"
here=$ROOT/tests/microbench
program=$ROOT/build/microbench/faults
mkdir -p "$(dirname "$program")"
gcc -O2 -Wall -Werror -static -I"$ROOT/src/uapi" -o "$program" "$here/faults.c"

# measure LABEL QEMU_RUN_ARGUMENT...: print "LABEL NAME VALUE" lines.
measure() {
	say "measuring the $1 guest"
	"$ROOT/qemu/run" --flavour normal --append "$NO_DAMON_STAT" --cpus 1 --slow 0 --accel tcg \
		--qemu-arg -icount --qemu-arg shift=0,sleep=off "${@:2}" | sed "s/^/$1 /"
}

{
	measure small --fast 512M -- "$program" "$(build_dir normal)/memos.ko"
	measure large --fast 5G -- "$program" "$(build_dir normal)/memos.ko"
	if (($# == 0)); then
		tree=$("$ROOT/scripts/kernel.sh" nohooks)
		measure nohooks --fast 512M --kernel "$tree/arch/x86/boot/bzImage" -- "$program"
	fi
} >"$program.txt"
awk -f "$here/faults.awk" "$program.txt"
