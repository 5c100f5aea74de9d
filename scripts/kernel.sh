#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: [KERNEL=SERIES] scripts/kernel.sh [normal|debug|debian|nohooks]
# Print the path of the patched and built guest kernel, building it if need be.
# nohooks is normal without CONFIG_MEMOS_HOOKS: a baseline, which cannot load memos.
# debian has Debian's own config, and is built as for `make deb CONFIG=`.
#
# Each other flavour is compiled in one work tree that never moves: objtool's build
# records absolute paths and every object depends on objtool, so a copied tree
# would be rebuilt whole. What modules and guests need is then published under
# the key of its inputs, and never changes again.
set -euo pipefail
shopt -s nullglob
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"

RECIPE=2 # raise when this script changes what a published tree holds
KEEP_TREES=3

flavour=${1:-normal}
[[ $flavour == nohooks ]] || check_flavour "$flavour"
if [[ $flavour == debian ]]; then
	# shellcheck source=packaging/host-kernel.sh
	. "$ROOT/packaging/host-kernel.sh"
	"$ROOT/scripts/setup.sh"
	build_host_kernel "$DEBIAN_CONFIG" "${MODULES:-$DEBIAN_MODULES}" >&2
	echo "$tree"
	exit
fi
patches=("$PATCHES"/*.patch)
configs=("$ROOT/qemu/kernel.config" "$ROOT/qemu/$KERNEL.config")
[[ $flavour == normal ]] || configs+=("$ROOT/qemu/$flavour.config")
kernels=$CACHE/kernels
name=$flavour
[[ $KERNEL == "$DEFAULT_KERNEL" ]] || name=$KERNEL-$flavour
work=$kernels/work-$name
log=$work.log

kmake() { make -C "$work" "${TOOLCHAIN[@]}" "$@"; }

# The options asked for; of two settings the later wins.
wanted_options() {
	awk -F= '/^CONFIG_/ { line[$1] = $0 } END { for (name in line) print line[name] }' \
		"${configs[@]}" | LC_ALL=C sort
}

# The patches without their prose, so that rewording one costs no build.
patch_bodies() {
	local patch
	for patch in "${patches[@]}"; do sed -n '/^--- /,$p' "$patch"; done
}

source_and_compilers() {
	stat -c '%s %Y' "$KERNEL_TARBALL"
	if [[ $flavour != debug ]]; then gcc --version; else "clang$(llvm_suffix)" --version; fi |
		sed -n 1p
	"$(kernel_rustc)" --version
	"$(kernel_bindgen)" --version
}

unpack() {
	[[ $(cat "$work/.memos/base" 2>/dev/null) != "$base" ]] || return 0
	say "unpacking Linux $KERNEL"
	rm -rf "$work"
	mkdir -p "$work/.memos/pristine"
	tar -x -I 'xz -T0' -f "$KERNEL_TARBALL" -C "$work" --strip-components=1 --no-same-owner
	touch "$work/.memos/touched"
	echo "$base" >"$work/.memos/base"
}

# Patch pristine copies aside and bring over only the files that differ, so
# that make sees no change in the others.
apply_patches() {
	local state=$work/.memos file
	while read -r file; do
		grep -qxF "$file" "$state/touched" && continue
		[[ ! -e $work/$file ]] || (cd "$work" && cp --parents "$file" "$state/pristine")
		echo "$file" >>"$state/touched"
	done < <(patch_bodies | sed -nE 's,^(--- a|\+\+\+ b)/([^[:space:]]+).*,\2,p')

	rm -rf "$state/patched"
	cp -a "$state/pristine" "$state/patched"
	apply_series "$state/patched"
	while read -r file; do
		if [[ ! -e $state/patched/$file ]]; then
			rm -f "$work/$file"
		elif ! cmp -s "$state/patched/$file" "$work/$file"; then
			install -D -m "$(stat -c %a "$state/patched/$file")" "$state/patched/$file" "$work/$file"
		fi
	done <"$state/touched"
}

configure() {
	local option lost=()
	say "configuring the $flavour kernel of Linux $KERNEL"
	kmake -s rustavailable
	{
		kmake tinyconfig
		wanted_options >>"$work/.config"
		kmake olddefconfig
	} >"$log" 2>&1 || die "configuring failed; see $log"
	while read -r option; do
		if [[ $option == *=n ]]; then
			! grep -q "^${option%n}" "$work/.config" || lost+=("$option")
		else
			grep -qxF "$option" "$work/.config" || lost+=("$option")
		fi
	done < <(wanted_options)
	((${#lost[@]} == 0)) || die "these options did not survive olddefconfig: ${lost[*]}"
}

show_progress() {
	local line steps=0 next=$((SECONDS + 15))
	while read -r line; do
		steps=$((steps + 1))
		((SECONDS >= next)) || continue
		next=$((SECONDS + 15))
		say "  ${SECONDS}s, step $steps: ${line##* }"
	done
}

compile() {
	say "building the $flavour kernel of Linux $KERNEL (from scratch some 2,200 steps; log: $log)"
	if ! KBUILD_BUILD_USER=memos KBUILD_BUILD_HOST=guest \
		kmake -j"$(nproc)" bzImage modules 2>&1 | tee -a "$log" | show_progress; then
		grep -E -A8 -m5 '(error|Error|ERROR)\b' "$log" >&2 || true
		die "the kernel build failed; see $log"
	fi
}

publish() {
	local partial=$kernels/partial
	rm -rf "$partial"
	mkdir "$partial"
	(
		cd "$work"
		find drivers fs -name '*.ko' -print0 |
			tar -c --exclude='*.o' --exclude='.*.cmd' --exclude='*.a' \
				.config .clippy.toml .rustfmt.toml COPYING CREDITS Kbuild MAINTAINERS Makefile \
				Module.symvers System.map vmlinux LICENSES arch/x86 include mm rust scripts tools \
				usr --null -T -
	) | tar -x -C "$partial"
	mv "$partial" "$tree"
}

# Keep the most recently used trees, and any that was used in the last day.
prune() {
	local used old
	while read -r used old; do
		((EPOCHSECONDS - used < 86400)) || rm -rf "$old"
	done < <(stat -c '%Y %n' "$kernels/$name"-* | sort -rn | tail -n +$((KEEP_TREES + 1)))
}

build() {
	mkdir -p "$kernels"
	exec 9>"$kernels/lock"
	if ! flock -n 9; then
		say "waiting for another kernel build to finish"
		flock 9
	fi
	[[ ! -d $tree ]] || return 0
	forget_outer_make
	use_guest_toolchain "$flavour"
	unpack
	apply_patches
	configure
	compile
	publish
	prune
	say "built the $flavour kernel of Linux $KERNEL in ${SECONDS}s"
}

"$ROOT/scripts/setup.sh"
[[ -f $KERNEL_TARBALL ]] || die "the kernel source $KERNEL_TARBALL does not exist"
base=$(source_and_compilers | digest)
tree=$kernels/$name-$({ echo "$RECIPE $base" && wanted_options && patch_bodies; } | digest)
[[ -d $tree ]] || build >&2
touch "$tree"
echo "$tree"
