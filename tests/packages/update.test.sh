#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# packaging/update.sh, in a copy of the scripts with a mock apt and a kernel of one file.
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/../build/tap.sh"

# earlier_build VARIABLE=VALUE...: leave what `make deb CONFIG=` would, and delete its config.
earlier_build() {
	cd "$scratch"
	cp -r "$ROOT"/{scripts,packaging} .
	printf '%s\n' ID=debian VERSION_CODENAME=trixie >os-release
	export KERNEL=6.12 MEMOS_CACHE=$scratch/cache XDG_STATE_HOME=$scratch/state
	export MEMOS_OS_RELEASE=$scratch/os-release PATH=$scratch/bin:$PATH
	unset MODULES SIGN_KEY SIGN_CERT MEMOS_KERNEL_TARBALL
	script_at bin/sudo 'exec "$@"'
	script_at bin/apt-get 'echo "apt-get $*" >>calls'
	script_at scripts/fetch-source.sh 'echo "fetch-source $*" >>calls'
	script_at scripts/setup.sh :
	script_at bin/bindgen :
	: >calls
	echo CONFIG_X86_64=y | gzip >config.gz
	env "$@" bash -ec '. scripts/lib.sh; . packaging/host-kernel.sh; . packaging/settings.sh; save_settings config.gz'
	rm config.gz
}

# shellcheck disable=SC2016 # the mock expands them
mock_build() { script_at packaging/deb.sh 'echo build >>calls; cat "$1" $MODULES; echo "$SIGN_KEY,$SIGN_CERT"'; }

# source_with SERIES LINE: a tarball whose one file has that line, and a patch for the line "old".
source_with() {
	mkdir -p linux/mm patches/6.12
	printf 'VERSION = %s\nPATCHLEVEL = %s\n' "${1%.*}" "${1#*.}" >linux/Makefile
	echo "$2" >linux/mm/a.c
	tar -cJf linux.tar.xz linux
	printf '%s\n' '--- a/mm/a.c' '+++ b/mm/a.c' '@@ -1 +1 @@' -old +new >patches/6.12/hooks.patch
}

test_the_source_is_upgraded_and_built_with_the_same_config_modules_and_key() {
	echo fs/xfs/xfs.ko >"$scratch/list"
	earlier_build MODULES=list SIGN_KEY='my key' SIGN_CERT=my.der
	mock_build
	expect_status 0 packaging/update.sh
	expect_output CONFIG_X86_64=y fs/xfs/xfs.ko "$scratch/my key,$scratch/my.der"
	[[ $(xargs <calls) == 'apt-get update '*' install '*' linux-source-6.12 linux-config-6.12 build' ]]
}

test_a_new_key_replaces_the_saved_one() {
	earlier_build SIGN_KEY=old.key SIGN_CERT=old.der
	mock_build
	SIGN_KEY=new.key SIGN_CERT=new.der expect_status 0 packaging/update.sh
	expect_output CONFIG_X86_64=y new.key,new.der
}

test_the_newest_series_is_fetched_without_the_machines_apt() {
	earlier_build KERNEL=7.3
	mock_build
	expect_status 1 packaging/update.sh
	expect_error 'add KERNEL=7.3'
	KERNEL=7.3 expect_status 0 packaging/update.sh
	[[ $(xargs <calls) == 'fetch-source --update build' ]]
}

test_nothing_is_built_without_an_earlier_build_or_fresh_lists() {
	earlier_build
	mock_build
	script_at bin/apt-get 'exit 100'
	expect_status 1 packaging/update.sh
	expect_error 'may not know the update'
	rm -r state
	expect_status 1 packaging/update.sh
	expect_error 'run make deb CONFIG=FILE first'
	[[ ! -s calls ]]
}

test_a_hunk_that_no_longer_applies_is_named() {
	earlier_build MEMOS_KERNEL_TARBALL=linux.tar.xz
	source_with 6.12 fixed
	expect_status 1 packaging/update.sh
	expect_error 'patches/6.12/hooks.patch does not apply'
	expect_error 'mm/a.c: Hunk #1 FAILED at 1'
	[[ ! -s calls ]]
}

test_a_tarball_of_another_series_is_named() {
	earlier_build MEMOS_KERNEL_TARBALL=linux.tar.xz
	source_with 7.3 old
	expect_status 1 packaging/update.sh
	expect_error 'holds Linux 7.3, but KERNEL is 6.12'
}

run_tests "$@"
