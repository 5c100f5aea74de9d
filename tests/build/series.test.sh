#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The source of the newest series, and the choice of the tests' debug kernel, against a mock of apt.
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/tap.sh"

# archive has|lacks
archive() {
	mock apt-cache "[[ $1 == has ]]"
	mock apt-get "echo \"\$*\" >>'$scratch/calls'
		[[ \$1 != download ]] || : >source.deb
		[[ \$1 != indextargets ]] || echo file:/a/mirror/"
	# shellcheck disable=SC2016 # the mock expands it
	mock dpkg-deb 'install -D /dev/null "$3/usr/src/linux-source-7.3.tar.xz"'
	unset KERNEL DEBUG_KERNEL LEFT_OUT MEMOS_KERNEL_TARBALL
	export PATH=$scratch/bin:$PATH MEMOS_CACHE=$scratch/cache
}

# choose [VARIABLE=VALUE...]: prints both series.
choose() {
	# shellcheck disable=SC2016 # the inner shell expands them
	expect_status 0 env "$@" bash -c '. scripts/lib.sh && choose_debug_kernel && echo $KERNEL $DEBUG_KERNEL'
}

test_the_debug_kernel_is_the_newest_and_is_fetched_once_with_sources_of_our_own() {
	archive has
	choose
	expect_output '6.12 7.3'
	[[ -f $MEMOS_CACHE/source-7.3/linux-source-7.3.tar.xz ]]
	grep "^download .*SourceList=$MEMOS_CACHE/.* linux-source-7.3 " "$scratch/calls"
	rm "$scratch/calls"
	choose
	[[ ! -e $scratch/calls ]]
}

test_a_series_that_has_left_the_archive_is_left_out_and_named() {
	archive lacks
	choose
	expect_output '6.12 6.12'
	expect_error 'left out Linux 7.3'
}

test_asking_for_a_series_that_has_left_the_archive_fails_with_the_remedy() {
	archive lacks
	expect_status 1 env KERNEL=7.3 scripts/fetch-source.sh
	expect_error 'no longer has Linux 7.3; name a tarball of it with MEMOS_KERNEL_TARBALL'
}

test_a_named_series_or_tarball_serves_both_kernels() {
	archive lacks
	choose KERNEL=6.12
	expect_output '6.12 6.12'
	choose MEMOS_KERNEL_TARBALL=linux.tar.xz
	expect_output '6.12 6.12'
	[[ ! -e $scratch/calls ]]
}

run_tests "$@"
