#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: scripts/module.sh [FLAVOUR]        the guest's modules, beside its kernel in build/
#        scripts/module.sh --kdir DIR       ./memos.ko, for the kernel built in DIR
# CLIPPY, V and W in the environment mean what they do to the kernel's make.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

SOURCES=(Kbuild scripts/Kbuild.bindgen src sysmon migrate buddy_color qemu/softdma tests/kselftests/mirror)

# Linux 6.12 writes a module's objects beside its sources, so it is given a
# mirror of links to them.
mirror_sources() {
	local source kernel
	mkdir -p "$objects"
	exec 9>"$objects.lock"
	flock 9
	kernel="$ROOT $kdir $(stat -c %Y "$kdir/Module.symvers")"
	if [[ $(cat "$objects/.kernel" 2>/dev/null) != "$kernel" ]]; then
		find "$objects" -mindepth 1 -delete
		echo "$kernel" >"$objects/.kernel"
	fi
	find "$objects" -type l -delete
	for source in "${SOURCES[@]}"; do
		[[ -e $ROOT/$source ]] || continue
		mkdir -p "$objects/$(dirname "$source")"
		cp -rsfT "$ROOT/$source" "$objects/$source"
	done
	# Never write through a link to what a plain `make M=` left among the sources.
	find "$objects" -type l \( -name '*.o' -o -name '.*.cmd' -o -name '*.ko' \) -delete
}

# build_module FOLDER NAME DESTINATION
build_module() {
	local folder=$objects${1:+/$1} name options=()
	for name in CLIPPY V W; do
		[[ -z ${!name:-} ]] || options+=("$name=${!name}")
	done
	make --no-print-directory -C "$kdir" -j"$(nproc)" M="$folder" \
		"${TOOLCHAIN[@]}" "${options[@]}" modules
	replace_file "$folder/$2" "$3/$2"
}

build_for_guest() {
	local out
	check_flavour "$1"
	kdir=$("$ROOT/scripts/kernel.sh" "$1")
	out=$(build_dir "$1")
	objects=$out/objects
	use_guest_toolchain "$1"
	mirror_sources
	link_kernel "$kdir" "$out"
	build_module '' memos.ko "$out"
	[[ ! -e $ROOT/qemu/softdma/Kbuild ]] || build_module qemu/softdma softdma.ko "$out"
	[[ ! -e $ROOT/tests/kselftests/mirror/Kbuild ]] || build_module tests/kselftests/mirror mirror.ko "$out"
}

build_for_user() {
	local variables
	variables=$("$ROOT/scripts/check-kdir.sh" "$1")
	mapfile -t TOOLCHAIN <<<"$variables"
	kdir=$(realpath "$1")
	objects=$ROOT/build/kdir/objects
	mirror_sources
	build_module '' memos.ko "$ROOT"
	say "built $ROOT/memos.ko"
}

forget_outer_make
if [[ ${1:-} == --kdir ]]; then
	build_for_user "${2:?--kdir needs a kernel tree}"
else
	build_for_guest "${1:-normal}"
fi
