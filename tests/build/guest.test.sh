#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# qemu/run: what it passes through, the machines it builds and the runs it fails.
# shellcheck disable=SC2016 # the guest's shell expands these
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/tap.sh"

NODES=/sys/devices/system/node
TIERS='/sys/devices/virtual/memory_tiering/memory_tier*/nodelist'

guest() { qemu/run --slow 256M --log "$scratch/kernel.log" "$@"; }

test_arguments_streams_and_status_pass_through() {
	expect_status 7 guest -- sh -c 'printf "%s\n" "$@"; echo oh >/dev/stderr; sleep 999 & exit 7' \
		sh "it's" '' '$two  words'
	expect_output "it's" '' '$two  words'
	[[ $(<"$scratch/err") == oh ]]
	grep 'reboot: Power down' "$scratch/kernel.log"
}

# With random addresses, QEMU takes minutes over the stores to the frames that held libc.
test_frames_that_held_much_executed_code_can_be_reused() {
	expect_status 0 guest --fast 192M --timeout 120 --load -- bash -c '
		for _ in $(seq 450); do /bin/true; done
		memosctl migrate --pid $$ --to slow && dd if=/dev/zero of=/dev/shm/file bs=1M count=200'
}

test_long_binary_output_arrives_whole() {
	expect_status 0 guest cat /bin/busybox
	cmp /bin/busybox "$scratch/out"
}

test_only_shared_folders_are_writable() {
	mkdir "$scratch/a, b"
	expect_status 0 guest --rw "$scratch/a, b" --env "SHARE=$scratch/a, b" \
		'pwd; echo kept >"$SHARE/file"; touch /tmp/scratch && ! touch build/from-guest'
	expect_output "$ROOT"
	expect_error 'Read-only file system'
	[[ $(<"$scratch/a, b/file") == kept ]]
}

test_slow_memory_is_a_lower_tier_from_address_bit_32() {
	expect_status 0 guest --fast 256M "cat $TIERS $NODES/has_cpu | sort
		awk '/^Node/ { node = \$2 } /start_pfn/ && node == \"1,\" { print \$2 }' /proc/zoneinfo"
	expect_output 0 0 1 $((1 << 32 - 12))
}

test_one_tier() {
	expect_status 0 guest --one-tier "cat $TIERS"
	expect_output 0-1
}

test_one_node() {
	expect_status 0 qemu/run --slow 0 --cpus 1 "cat $NODES/online; nproc"
	expect_output 0 1
}

test_two_nodes_in_each_tier_with_a_disk_and_an_iommu() {
	expect_status 0 guest --fast 256M --fast 256M --slow 256M --disk 16M --iommu \
		"cat $TIERS | sort; cat $NODES/node1/cpulist /sys/block/vda/size; ls /sys/class/iommu"
	expect_output 0-1 2-3 1 32768 dmar0
}

# See avoid_memory_windows in qemu/machine.sh. Bit 9 of a resource's flags marks memory.
test_no_pci_device_has_a_memory_window() {
	local flags
	expect_status 0 guest --accel tcg --disk 16M --iommu "cut -d' ' -f3 /sys/bus/pci/devices/*/resource"
	[[ -s $scratch/out ]]
	while read -r flags; do (((flags & 1 << 9) == 0)); done <"$scratch/out"
}

test_the_module_is_loaded_on_request_only() {
	expect_status 1 guest test -d /sys/module/memos
	expect_status 0 guest --load fast_nodes=0 slow_nodes=1 test -d /sys/module/memos
}

test_a_refused_module_fails_the_run() {
	expect_status 125 guest --load slow_nodes=banana echo ran
	expect_error 'memos.ko did not load'
	[[ ! -s $scratch/out ]]
}

test_a_panic_fails_the_run() {
	expect_status 125 guest 'echo c >/proc/sysrq-trigger'
	expect_error 'kernel panicked'
}

test_a_time_out_fails_the_run() {
	expect_status 124 guest --timeout 2 sleep 999
	expect_error 'timed out'
}

test_a_missing_status_fails_the_run() {
	expect_status 125 guest busybox poweroff -f
	expect_error 'without an exit status'
}

test_a_splat_fails_the_run() {
	expect_status 125 guest 'echo "BUG: KASAN: use-after-free in test" >/dev/kmsg'
	expect_error 'logged a warning'
	expect_error 'use-after-free in test'
}

test_a_warning_on_a_silenced_console_fails_the_run() {
	expect_status 125 guest 'echo 512 >/proc/sys/kernel/tainted'
	expect_error 'logged a warning'
}

test_a_plain_warning_line_only_goes_to_the_log() {
	expect_status 0 guest 'echo "<4>memos: WARNING: no slow tier" >/dev/kmsg'
	[[ ! -s $scratch/out && ! -s $scratch/err ]]
	grep 'no slow tier' "$scratch/kernel.log"
}

test_without_a_command_a_terminal_gets_a_shell() {
	mkfifo "$scratch/keys"
	script -qefc 'qemu/run --slow 0 --timeout 300' "$scratch/screen" <>"$scratch/keys" &
	until grep -qs memos-guest "$scratch/screen"; do kill -0 $! && sleep 0.2 || return; done
	echo 'test -t 0 && exit $((6 * 7))' >"$scratch/keys"
	expect_status 42 wait $!
}

test_bad_options_are_named() {
	local bad
	for bad in --fast=0 --fast=12 --slow=big --cpus=0 --cpus=9 --timeout=-1 --accel=xen \
		--flavour=mint --disk=absent --rw=absent --kernel=absent --env=X --wrong; do
		expect_status 2 qemu/run "$bad" true
		expect_error "${bad%=*}"
	done
	expect_status 2 qemu/run --cpus
	expect_error 'needs a value'
}

run_tests "$@"
