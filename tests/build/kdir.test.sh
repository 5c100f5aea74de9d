#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# `make KDIR=`: it builds the module, or stops at once and names what is needed
# (no rustc, no library sources, another rustc, no patch).
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/tap.sh"

tree=$("$ROOT/scripts/kernel.sh" "${FLAVOUR:-normal}") || exit
kernel_rustc=$(/usr/bin/rustc --version)

# A tree that passes the checks, and whose Makefile records being run.
fake_tree() {
	kdir=$scratch/linux
	mkdir -p "$kdir"/{include/linux,rust}
	cp "$tree/.config" "$kdir"
	cp "$tree/include/linux/memos.h" "$kdir/include/linux"
	touch "$kdir"/{Module.symvers,rust/libkernel.rmeta}
	printf 'modules:\n\ttouch started\n' >"$kdir/Makefile"
}

# fake_rustc VERSION: a compiler with an empty sysroot.
fake_rustc() {
	mkdir "$scratch/bin"
	cat >"$scratch/bin/rustc" <<-END
		#!/bin/sh
		if [ "\$1" = --version ]; then echo '$1'; else echo '$scratch'; fi
	END
	chmod +x "$scratch/bin/rustc"
}

# expect_refusal MESSAGE [VARIABLE=VALUE...]
expect_refusal() {
	expect_status 2 make KDIR="$kdir" "${@:2}"
	expect_error "$1"
	[[ ! -e $kdir/started ]]
}

copy_checkout() {
	mkdir "$scratch/memos"
	tar -c --exclude=./build --exclude=./target --exclude=./.git --exclude=./memos.ko . |
		tar -x -C "$scratch/memos"
}

test_missing_tree() {
	kdir=$scratch/nowhere
	expect_refusal "$kdir does not exist"
}

test_unconfigured_tree() {
	fake_tree
	rm "$kdir/.config"
	expect_refusal 'not a configured kernel tree'
}

test_unbuilt_tree() {
	fake_tree
	rm "$kdir/Module.symvers"
	expect_refusal 'is not built'
}

test_field_1_kernel_without_the_patch() {
	fake_tree
	rm "$kdir/include/linux/memos.h"
	sed -i /MEMOS_HOOKS/d "$kdir/.config"
	expect_refusal 'lacks the memos patch'
}

test_kernel_of_another_series() {
	fake_tree
	sed -i -E 's,^(# Linux/[^ ]+) [^ ]+,\1 6.1.150,' "$kdir/.config"
	expect_refusal 'is Linux 6.1, and memos has patches for 6.12 and 7.3'
}

test_kernel_with_an_older_patch() {
	fake_tree
	sed -i '/define MEMOS_HOOKS_VERSION/s/[0-9]*$/1/' "$kdir/include/linux/memos.h"
	expect_refusal 'has another version of the memos patch'
}

test_kernel_with_the_hooks_switched_off() {
	fake_tree
	sed -i /MEMOS_HOOKS/d "$kdir/.config"
	expect_refusal 'lacks CONFIG_MEMOS_HOOKS=y'
}

test_kernel_without_rust() {
	fake_tree
	sed -i /^CONFIG_RUST=/d "$kdir/.config"
	expect_refusal 'lacks CONFIG_RUST=y'
}

test_field_1_missing_rustc() {
	fake_tree
	expect_refusal 'rustc is missing' RUSTC="$scratch/absent"
	expect_error "$kernel_rustc"
}

test_field_1_rustc_without_sources() {
	fake_tree
	fake_rustc "$kernel_rustc"
	expect_refusal 'lacks its library sources' RUSTC="$scratch/bin/rustc"
}

test_field_1_another_rustc_than_the_kernels() {
	fake_tree
	fake_rustc 'rustc 1.78.0'
	expect_refusal "is 'rustc 1.78.0', but the kernel needs '$kernel_rustc'" RUSTC="$scratch/bin/rustc"
}

test_missing_bindgen() {
	fake_tree
	expect_refusal 'bindgen is missing' BINDGEN="$scratch/absent"
}

test_the_kernels_rustc_is_found_behind_another() {
	fake_tree
	fake_rustc 'rustc 1.78.0'
	PATH=$scratch/bin:$PATH expect_status 0 scripts/check-kdir.sh "$kdir"
	grep -x RUSTC=/usr/bin/rustc "$scratch/out"
}

test_kbuild_itself_refuses_a_kernel_without_the_hooks() {
	expect_status 2 make -f Kbuild CONFIG_MODULES=y CONFIG_RUST=y
	expect_error 'lacks CONFIG_MEMOS_HOOKS'
}

test_a_good_tree_gives_a_loadable_module_and_nothing_else() {
	copy_checkout
	expect_status 0 make -C "$scratch/memos" KDIR="$tree"
	[[ $(ls "$scratch/memos/build") == kdir ]]
	[[ -z $(find "$scratch/memos/src" -name '*.o') ]]
	expect_status 0 qemu/run --rw "$scratch" "insmod $scratch/memos/memos.ko && ls -d /sys/module/memos"
	expect_output /sys/module/memos
}

run_tests "$@"
