#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The headers package of the guest's kernel. `make test-secure-boot` tries a host's, through DKMS.
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/../build/tap.sh"

test_a_module_built_from_the_headers_alone_loads() {
	local packages headers
	packages=$(packaging/deb.sh)
	dpkg-deb --field "$packages"/linux-headers-*.deb Depends | grep -w 'libelf1\w*'
	dpkg-deb --extract "$packages"/linux-headers-*.deb "$scratch/root"
	headers=$scratch/root$(readlink "$scratch"/root/usr/lib/modules/*/build)
	cp -r tests/packages/sample "$scratch"
	make -C "$headers" M="$scratch/sample" modules
	expect_status 1 grep -rF "$CACHE" "$scratch/sample" --include='.*.cmd'
	expect_status 0 qemu/run --flavour normal --rw "$scratch" -- \
		"insmod $scratch/sample/sample.ko && uname -r | cmp - /sys/module/sample/parameters/built_for"
}

run_tests "$@"
