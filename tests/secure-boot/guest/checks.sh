#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The signed packages, booted with Secure Boot. Each check builds on those before.
here=$(dirname "$0")
# shellcheck source=tests/build/tap.sh
. "$here/../../build/tap.sh"
# shellcheck source=tests/packages/guest/waiting.sh
. "$here/../../packages/guest/waiting.sh"
# shellcheck source=tests/packages/guest/manual.sh
. "$here/../../packages/guest/manual.sh"

# As in workload.c.
HOT=10000000000 PAGES=1024
release=$(uname -r)
export DEBIAN_FRONTEND=noninteractive

explain() {
	memosctl status
	journalctl --no-pager -n 20 -u memos -u 'workload@*'
}

test_secure_boot_has_locked_the_kernel_down() {
	dmesg | grep -i 'secure boot enabled'
	grep -F '[integrity]' /sys/kernel/security/lockdown
}

test_memos_loads_and_tiers_a_service() {
	eventually systemctl is-active memos
	eventually grep "^$HOT .* N0=$PAGES " "/proc/$(systemctl show -P MainPID workload@named)/numa_maps"
	memosctl status
}

test_a_module_of_the_kernels_own_loads() { modprobe dmatest; }

test_dkms_built_and_signed_its_module_when_the_packages_were_installed() {
	dkms status | grep -F "sample/1, $release, x86_64: installed"
	modprobe sample
	[[ $(</sys/module/sample/parameters/built_for) == "$release" ]]
}

test_memos_without_its_signature_is_refused() {
	systemctl stop memos
	xz -dc "$(modinfo -n memos)" >"$scratch/memos.ko"
	strip --strip-debug "$scratch/memos.ko"
	expect_status 1 insmod "$scratch/memos.ko"
	dmesg | grep -F 'unsigned module loading is restricted'
}

test_a_purge_takes_the_headers_and_the_dkms_module_too() {
	follow 'apt purge'
	find /boot /usr /var/lib -name "*$release*" | diff /dev/null -
}

# shellcheck disable=SC2046 # function names are single words
run_tests $(sed -n 's/^\(test_[a-z_]*\)().*/\1/p' "$0")
