#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: scripts/check-kdir.sh DIR
# Check that the module can be built against the kernel in DIR, and print the
# make variables that select its toolchain. RUSTC, BINDGEN, LLVM and CC in the
# environment override the search.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

kdir=${1:?usage: check-kdir.sh DIR}

option() { sed -n "s/^CONFIG_$1=//p" "$kdir/.config" | tr -d '"'; }

# rustup picks a toolchain by folder, and the build runs in the kernel's.
in_kdir() { (cd "$kdir" && "$@" 2>/dev/null); }

hooks_version() { sed -nE 's/^\+?#define MEMOS_HOOKS_VERSION\s+//p' "$@"; }

check_tree() {
	local name header series
	[[ -d $kdir ]] || die "KDIR $kdir does not exist"
	[[ -f $kdir/Makefile && -f $kdir/.config ]] ||
		die "KDIR $kdir is not a configured kernel tree: it needs a Makefile and a .config"
	series=$(sed -nE 's/^# Linux\/[^ ]+ ([0-9]+\.[0-9]+).*/\1/p' "$kdir/.config")
	[[ -d $ROOT/patches/$series/. && $series ]] ||
		die "the kernel in $kdir is Linux ${series:-of no known version}, and memos has patches for" \
			"$DEFAULT_KERNEL and $NEWEST_KERNEL"
	header=$(kernel_source "$kdir")/include/linux/memos.h
	[[ -f $header || $(option MEMOS_HOOKS) == y ]] ||
		die "the kernel in $kdir lacks the memos patch: apply $ROOT/patches/$series/*.patch" \
			"to Linux $series, set CONFIG_MEMOS_HOOKS=y and rebuild it"
	[[ ! -f $header || $(hooks_version "$header") == "$(hooks_version "$PATCHES"/*.patch)" ]] ||
		die "the kernel in $kdir has another version of the memos patch: apply $ROOT/patches/$series/*.patch" \
			"to a fresh Linux $series and rebuild it"
	for name in MEMOS_HOOKS RUST MODULES; do
		[[ $(option $name) == y ]] ||
			die "the kernel in $kdir lacks CONFIG_$name=y: enable it and rebuild the kernel"
	done
	for name in Module.symvers rust/libkernel.rmeta; do
		[[ -f $kdir/$name ]] || die "the kernel in $kdir is not built: $name is missing; run make there"
	done
}

choose_rustc() {
	local wanted version candidates=(rustc /usr/bin/rustc) found=''
	wanted=$(option RUSTC_VERSION_TEXT)
	[[ -z ${RUSTC:-} ]] || candidates=("$RUSTC")
	for rustc in "${candidates[@]}"; do
		version=$(in_kdir "$rustc" --version) || continue
		[[ $version != "$wanted" ]] || return 0
		found=${found:-"$rustc is '$version'"}
	done
	[[ -z $found ]] ||
		die "rustc differs from the one that built the kernel: $found, but the kernel" \
			"needs '$wanted'; name that one with RUSTC=, or rebuild the kernel"
	die "rustc is missing (tried ${candidates[*]}): install '$wanted', which built the kernel," \
		"or name it with RUSTC="
}

check_rust_sources() {
	local library=${RUST_LIB_SRC:-$(in_kdir "$rustc" --print sysroot)/lib/rustlib/src/rust/library}
	[[ -f $library/core/src/lib.rs ]] ||
		die "$rustc lacks its library sources in $library: install rust-web-src (Debian 12)" \
			"or run 'rustup component add rust-src'"
}

choose_bindgen() {
	local candidates=("$CACHED_BINDGEN" bindgen)
	[[ -z ${BINDGEN:-} ]] || candidates=("$BINDGEN")
	for bindgen in "${candidates[@]}"; do
		! in_kdir "$bindgen" --version >/dev/null || return 0
	done
	die "bindgen is missing (tried ${candidates[*]}): run 'cargo install --locked bindgen-cli'," \
		"or name it with BINDGEN="
}

print_c_compiler() {
	local major
	[[ -z ${CC:-} ]] || echo "CC=$CC"
	if [[ -n ${LLVM:-} ]]; then
		echo "LLVM=$LLVM"
	elif [[ -z ${CC:-} && $(option CC_IS_CLANG) == y ]]; then
		major=$(($(option CLANG_VERSION) / 10000))
		if command -v "clang-$major" >/dev/null; then echo "LLVM=-$major"; else echo LLVM=1; fi
	fi
}

check_tree
choose_rustc
check_rust_sources
choose_bindgen
echo "RUSTC=$rustc"
echo "BINDGEN=$bindgen"
# Clippy reads the kernel's crates too, so it must be that rustc's own.
echo "CLIPPY_DRIVER=${CLIPPY_DRIVER:-$(in_kdir "$rustc" --print sysroot)/bin/clippy-driver}"
print_c_compiler
