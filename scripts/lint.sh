#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: scripts/lint.sh [CHECK...]
# Run the named checks, or all of them, and report each one that fails.
# shellcheck disable=SC2317 # the checks are called by name
set -uo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

CHECKS=(rustfmt unsafe shellcheck mypy checkpatch clippy module_clippy stack)
# Half of a kernel stack. The rest is for the kernel's functions that the module calls.
MOST_STACK_BYTES=8192
MODULE_FOLDERS=(src sysmon migrate buddy_color)

# The project's files that pass the given find(1) test, NUL-separated.
files() {
	find . \( -path ./build -o -name target -o -name .git \) -prune -o -type f \( "$@" \) -printf '%P\0'
}

check_rustfmt() {
	local status=0
	cargo fmt --all --check || status=1
	files -name memos_main.rs -o -path './qemu/softdma/*.rs' |
		xargs -0 -r rustfmt --check --edition 2021 || status=1
	return $status
}

# The compiler denies it too, but an `allow` or an unused file would get past that.
check_unsafe() {
	! grep -rsnE --include='*.rs' '^([^/]|/[^/])*(\bunsafe\b|(allow|expect|warn)\([^)]*unsafe_code)' \
		"${MODULE_FOLDERS[@]}" |
		grep -vE '^src/sys/|^src/memos_main.rs:[0-9]+:#\[allow\(unsafe_code\)\]$' | grep .
}

check_shellcheck() {
	files -name '*.sh' -o -path ./.ci/run -o -path ./qemu/run -o -path ./qemu/meter/run -o -path ./qemu/init |
		xargs -0 shellcheck --external-sources
}

check_checkpatch() {
	local tree checkpatch patch status=0
	tree=$(scripts/kernel.sh) || return
	checkpatch=("$tree/scripts/checkpatch.pl" --no-tree --quiet --terse --no-summary --show-types)
	files -name '*.[ch]' ! -name '*.mod.c' ! -path '*/src/sys/helpers*.[ch]' |
		xargs -0 -r "${checkpatch[@]}" --file || status=1
	# The forwarders' macros define functions, which checkpatch takes for statements.
	files -path '*/src/sys/helpers*.[ch]' | xargs -0 -r "${checkpatch[@]}" --file --ignore \
		MULTISTATEMENT_MACRO_USE_DO_WHILE,MACRO_ARG_UNUSED,TRAILING_SEMICOLON,COMPLEX_MACRO \
		--ignore SUSPECT_CODE_INDENT || status=1
	# The patch has no sign-off or MAINTAINERS entry, and gathers its exports in one
	# new file so that it applies to every 6.12.y. With the hooks off, its macros drop their arguments.
	# It goes on stdin, since checkpatch takes any file that git tracks for source.
	for patch in patches/*/*.patch; do
		"${checkpatch[@]}" --no-signoff --ignore FILE_PATH_CHANGES,EXPORT_SYMBOL,MACRO_ARG_UNUSED \
			- <"$patch" || status=1
	done
	return $status
}

check_mypy() { qemu/meter/python.sh -m mypy --strict --cache-dir build/mypy qemu/meter/*.py scripts/*.py; }

check_clippy() { cargo clippy --workspace --all-targets -- -D warnings; }

# Each series has lints of its own, and its own side of src/sys/series.rs. These are the tests' two kernels.
check_module_clippy() {
	local -x CLIPPY=1 KRUSTFLAGS=-Dwarnings
	scripts/module.sh "${FLAVOUR:-normal}" || return
	choose_debug_kernel
	[[ $DEBUG_KERNEL == "$KERNEL" ]] || KERNEL=$DEBUG_KERNEL scripts/module.sh debug
}

check_stack() {
	scripts/module.sh normal >/dev/null && scripts/stack-depth.py build/memos.ko $MOST_STACK_BYTES
}

cd "$ROOT" || exit
(($#)) || set -- "${CHECKS[@]}"
for check; do
	[[ " ${CHECKS[*]} " == *" $check "* ]] || die "unknown check '$check': use ${CHECKS[*]}"
done
scripts/setup.sh || exit

failed=()
for check; do
	say "lint: $check"
	"check_$check" || failed+=("$check")
done
((${#failed[@]} == 0)) || die "lint failed: ${failed[*]}"
say "lint passed"
