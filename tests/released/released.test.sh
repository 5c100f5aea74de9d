#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What a release offered still works, and what it stored still opens. The files here are from 0.1 and 0.2.
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/../build/tap.sh"

HERE=tests/released

test_every_name_is_still_there() {
	expect_status 0 qemu/run --load geometry=paper -- $HERE/list.sh
	grep -hv '^#' $HERE/interface*.txt | LC_ALL=C sort | LC_ALL=C comm -23 - "$scratch/out" | diff /dev/null -
}

test_the_ioctls_keep_their_numbers_and_layouts() { cc -fsyntax-only -Isrc/uapi $HERE/uapi.c; }

test_a_config_file_applies() {
	expect_status 0 qemu/run --load -- sh -c "memosctl apply $HERE/config-1.toml >&2 &&
		cd /sys/kernel/mm/memos && cat samples_per_pass k_len engine spill_wd targets/cgroups"
	expect_output 100 2 cpu 1 /
}

test_the_shipped_config_files_apply() {
	expect_status 0 qemu/run --load -- sh -ec "for file in $HERE/shipped-*.toml; do
		memosctl set wd_thr=3 && memosctl apply \$file; done"
	expect_output 'changed wd_thr from 3 to 4'{,}
}

test_a_recording_gives_the_same_report() {
	expect_status 0 build/memosctl report $HERE/recording-1.rec --output "$scratch/page.html"
	grep -q '^This recording has no rates' "$scratch/out"
	sed '1,/^$/d; /page.html/d' "$scratch/out" | diff $HERE/recording-1.txt -
	[[ ! -s $scratch/err ]]
}

run_tests "$@"
