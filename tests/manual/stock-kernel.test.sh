#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The first step of docs/hosts.md, on Debian's own kernel without our patches.
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/../build/tap.sh"

test_assess_is_within_a_tenth_on_debians_kernel() {
	local image arguments
	tests/kselftests/run.sh --list assess >"$scratch/cases"
	qemu/meter/build.sh memos-workload
	tests/bench/stock-kernel.sh 256 512 >"$scratch/kernel"
	{ read -r image && read -r arguments; } <"$scratch/kernel"
	expect_status 0 qemu/run --kernel "$image" --append "$arguments" --slow 0 -- build/kselftests/assess
	[[ $(grep -c '^ok' "$scratch/out") == "$(wc -l <"$scratch/cases")" ]]
}

if [[ ${LEFT_OUT:-} ]]; then
	printf '%s\n' 1..1 "ok 1 assess on Debian's kernel # SKIP $LEFT_OUT"
	exit
fi
run_tests "$@"
