#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Build everything, run every suite and end with the totals.
set -uo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

export FLAVOUR=${FLAVOUR:-normal}
check_flavour "$FLAVOUR"
logs=$(build_dir "$FLAVOUR")/logs
passed=0 failed=0 skipped=0

# suite NAME COMMAND...
suite() {
	local log=$logs/$1.log status new_passed new_failed new_skipped
	say "running the $1 tests"
	"${@:2}" 2>&1 | tee "$log"
	status=${PIPESTATUS[0]}
	read -r new_passed new_failed new_skipped < <(
		awk -v status="$status" -f scripts/tally.awk "$log")
	passed=$((passed + new_passed))
	failed=$((failed + new_failed))
	skipped=$((skipped + new_skipped))
	((new_failed > 0)) || return 0
	failures+=("$1: $new_failed failed; see $log"$'\n'"$(causes "$log")")
}

# causes LOG: each stands just before its verdict. Of a guest that broke off, one verdict is enough.
causes() {
	awk '/^not ok/ && previous ~ /^not ok.*# no result$/ && /# no result$/ { next } { print; previous = $0 }' "$1" |
		grep -B3 -m20 '^not ok'
}

cd "$ROOT" || exit
forget_outer_make
mkdir -p "$logs"
failures=()
if scripts/setup.sh chromium && make --no-print-directory build && choose_debug_kernel &&
	make --no-print-directory build KERNEL="$DEBUG_KERNEL" FLAVOUR=debug; then
	suite host cargo test --workspace --no-fail-fast
	for script in tests/{build,packages,bench,manual,released}/*.test.sh; do
		suite "$(basename "$script" .test.sh)" "$script"
	done
	suite kselftests tests/kselftests/run.sh
else
	failed=1
	failures+=("the build failed")
fi

for failure in "${failures[@]}"; do say "$failure"; done
[[ -z ${LEFT_OUT:-} ]] || say "$LEFT_OUT"
totals="$passed passed, $failed failed"
((skipped == 0)) || totals+=", $skipped skipped"
echo "$totals"
((failed == 0))
