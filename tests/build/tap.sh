# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# A TAP harness for the tests of the build and the guest runner. Source it,
# define test_* functions and call run_tests. A test fails at its first failing
# command, and has an empty folder of its own in $scratch.

# shellcheck source=scripts/lib.sh
. "$(dirname "${BASH_SOURCE[0]}")/../../scripts/lib.sh"

# expect_status STATUS COMMAND...: also leaves its output in $scratch/out and err.
expect_status() {
	local status=0
	"${@:2}" >"$scratch/out" 2>"$scratch/err" </dev/null || status=$?
	[[ $status != "$1" ]] || return 0
	echo "status $status instead of $1 from: ${*:2}"
	tail -n 30 "$scratch/out" "$scratch/err"
	return 1
}

expect_error() {
	grep -qF -- "$1" "$scratch/err" && return
	echo "no '$1' in: $(<"$scratch/err")"
	return 1
}

# expect_output LINE...: the whole of standard output.
expect_output() { printf '%s\n' "$@" | diff - "$scratch/out"; }

# script_at FILE BODY
script_at() { printf '#!/bin/bash\n%s\n' "$2" | install -D /dev/stdin "$1"; }

# mock COMMAND BODY: in $scratch/bin, which the test puts on PATH.
mock() { script_at "$scratch/bin/$1" "$2"; }

# run_tests [NAME...]
run_tests() {
	local name number=0 status=0 result top
	# shellcheck disable=SC2046 # function names are single words
	(($#)) || set -- $(compgen -A function test_)
	top=$(mktemp -d)
	cd "$ROOT" || exit
	forget_outer_make
	echo "TAP version 13"
	echo "1..$#"
	for name; do
		scratch=$top/$((++number))
		mkdir "$scratch"
		# Not in a condition, where bash would ignore `set -e`.
		(
			set -eo pipefail
			"$name"
		) >"$scratch.log" 2>&1
		result=$?
		if ((result)); then
			sed 's/^/# /' "$scratch.log"
			printf 'not '
			status=1
		fi
		name=${name#test_}
		echo "ok $number ${name//_/ }"
	done
	rm -rf "$top"
	return $status
}
