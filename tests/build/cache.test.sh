#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The kernel cache of scripts/kernel.sh, tried on a mock kernel of two files.
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/tap.sh"

mock_kernel() {
	mkdir -p "$scratch"/linux/{LICENSES,arch/x86,drivers,fs,include,mm,rust,scripts,tools,usr}
	cd "$scratch/linux"
	touch .clippy.toml .rustfmt.toml COPYING CREDITS Kbuild MAINTAINERS Module.symvers System.map
	echo plain | tee mm/a.c >mm/b.c
	cat >Makefile <<-'END'
		rustavailable modules: ; @:
		tinyconfig: ; : >.config
		olddefconfig: ; sed -i /UNKNOWN/d .config
		bzImage: mm/a.o mm/b.o ; cat $^ >vmlinux
		%.o: %.c ; cp $< $@ && echo $< >>$(COMPILED)
	END
	tar -cJf "$scratch/linux.tar.xz" -C "$scratch" linux

	mkdir -p "$scratch"/{cache,memos/{patches/6.12,qemu}}
	ln -s "$CACHE/tools" "$scratch/cache"
	cd "$scratch/memos"
	cp -r "$ROOT"/{scripts,rust-toolchain.toml} .
	echo CONFIG_RUST=y >qemu/kernel.config
	: >qemu/6.12.config
	export KERNEL=6.12 MEMOS_CACHE=$scratch/cache MEMOS_KERNEL_TARBALL=$scratch/linux.tar.xz
	export COMPILED=$scratch/compiled
	patch_file a first
	patch_file b first
	first=$(scripts/kernel.sh)
	: >"$COMPILED"
}

# patch_file NAME NEW [OLD]
patch_file() {
	printf '%s\n' "--- a/mm/$1.c" "+++ b/mm/$1.c" '@@ -1 +1 @@' "-${3:-plain}" "+$2" >"patches/6.12/$1.patch"
}

test_a_hit_builds_nothing_and_ignores_the_lock() {
	mock_kernel
	echo '# a comment' >>qemu/kernel.config
	expect_status 0 flock "$MEMOS_CACHE/kernels/lock" timeout 60 scripts/kernel.sh
	expect_output "$first"
	[[ ! -s $COMPILED ]]
}

test_a_new_patch_rebuilds_only_what_changed_and_spares_the_old_tree() {
	mock_kernel
	patch_file b second
	[[ $(xargs <"$(scripts/kernel.sh)/vmlinux") == 'first second' ]]
	[[ $(<"$COMPILED") == mm/b.c ]]
	[[ $(xargs <"$first/vmlinux") == 'first first' ]]
}

test_a_dropped_patch_is_undone() {
	mock_kernel
	rm patches/6.12/a.patch
	[[ $(xargs <"$(scripts/kernel.sh)/vmlinux") == 'plain first' ]]
}

test_a_patch_that_does_not_apply_is_named_and_leaves_no_trace() {
	mock_kernel
	patch_file a second absent
	expect_status 1 scripts/kernel.sh
	expect_error 'patches/6.12/a.patch does not apply'
	expect_error 'mm/a.c: Hunk #1 FAILED at 1'
	patch_file a second
	[[ $(xargs <"$(scripts/kernel.sh)/vmlinux") == 'second first' ]]
}

test_a_hunk_whose_context_has_changed_is_refused() {
	mock_kernel
	printf '%s\n' '--- a/mm/a.c' '+++ b/mm/a.c' '@@ -1 +1,2 @@' ' other' '+second' >patches/6.12/a.patch
	expect_status 1 scripts/kernel.sh
	expect_error 'mm/a.c: Hunk #1 FAILED'
}

test_each_series_has_its_own_patches_and_tree() {
	mock_kernel
	cp -r patches/6.12 patches/7.3
	: >qemu/7.3.config
	sed -i s/first/newer/ patches/7.3/a.patch
	[[ $(xargs <"$(KERNEL=7.3 scripts/kernel.sh)/vmlinux") == 'newer first' ]]
	: >"$COMPILED"
	[[ $(scripts/kernel.sh) == "$first" && ! -s $COMPILED ]]
}

test_an_unknown_series_is_named() {
	expect_status 1 env KERNEL=5.4 scripts/kernel.sh
	expect_error "unknown KERNEL '5.4': use 6.12 or 7.3"
}

test_a_lost_option_is_named() {
	mock_kernel
	echo CONFIG_UNKNOWN=y >>qemu/kernel.config
	expect_status 1 scripts/kernel.sh
	expect_error 'did not survive olddefconfig: CONFIG_UNKNOWN=y'
}

test_only_old_surplus_trees_are_pruned() {
	mock_kernel
	mkdir "$MEMOS_CACHE"/kernels/normal-{recent1,recent2,recent3}
	touch -d '2 days ago' "$first"
	patch_file a second
	scripts/kernel.sh
	[[ ! -e $first ]]
	ls -d "$MEMOS_CACHE"/kernels/normal-{recent1,recent2,recent3}
}

run_tests "$@"
