#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: scripts/lint.sh [CHECK...]
# Run the named checks, or all of them, and report each one that fails.
# shellcheck disable=SC2317 # the checks are called by name
set -uo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

CHECKS=(rustfmt unsafe shellcheck mypy checkpatch clippy module_clippy frames)
# rustc has no -Wframe-larger-than, and a kernel stack holds 16 KiB.
MOST_FRAME_BYTES=2304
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
	for patch in patches/*.patch; do
		"${checkpatch[@]}" --no-signoff --ignore FILE_PATH_CHANGES,EXPORT_SYMBOL,MACRO_ARG_UNUSED \
			- <"$patch" || status=1
	done
	return $status
}

check_mypy() { qemu/meter/python.sh -m mypy --strict --cache-dir build/mypy qemu/meter/*.py; }

check_clippy() { cargo clippy --workspace --all-targets -- -D warnings; }

check_module_clippy() { CLIPPY=1 KRUSTFLAGS=-Dwarnings scripts/module.sh "${FLAVOUR:-normal}"; }

# The module's init is left out: it runs at the top of a stack.
# shellcheck disable=SC2016 # the dollars are the assembler's
check_frames() {
	local bytes name status=0 frames=0
	scripts/module.sh normal >/dev/null || return
	while read -r bytes name; do
		frames=$((frames + 1))
		((bytes <= MOST_FRAME_BYTES)) || [[ $name == *MemosModule*init* ]] ||
			{ say "$((bytes)) bytes of stack in $name" && status=1; }
	done < <(objdump -dC build/memos.ko |
		sed -nE '/>:$/h; /sub +\$0x[0-9a-f]+,%rsp/{s/.*\$(0x[0-9a-f]+),.*/\1/; G; s/\n/ /p}')
	((frames > 0 && status == 0))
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
