#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# packaging/configure.sh, on Debian's own configs and the real Kconfig.
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/../build/tap.sh"

DEBIAN=${DEBIAN_CONFIG%_none_amd64.xz}

# configure STATUS CONFIG
configure() { expect_status "$1" packaging/configure.sh "$2" "$scratch/kernel"; }

has() {
	local option
	for option; do
		grep -qxF "CONFIG_$option" "$scratch/kernel/.config" || { echo "no $option" && return 1; }
	done
}

drivers() { grep -c '=m$'; }

test_debians_config_gains_memos_and_keeps_its_drivers() {
	xz -dc "$DEBIAN_CONFIG" | sed 's/^# CONFIG_MODVERSIONS is not set/CONFIG_MODVERSIONS=y/' | xz -0 >"$scratch/config.xz"
	configure 0 "$scratch/config.xz"
	has RUST=y MEMOS_HOOKS=y MODULE_SIG_ALL=y DEV_DAX_KMEM=m CXL_MEM=m BLK_DEV_NVME=m
	grep -qx '# CONFIG_MODVERSIONS is not set' "$scratch/kernel/.config"
	(($(drivers <"$scratch/kernel/.config") >= $(xz -dc "$DEBIAN_CONFIG" | drivers)))
}

test_the_modules_listed_for_the_tests_are_of_this_series() {
	local source module
	source=$(packaging/source.sh)
	while read -r module; do
		grep -w "$(basename "$module" .ko).o" "$source/$(dirname "$module")/Makefile"
	done < <(grep '\.ko$' "$DEBIAN_MODULES")
}

test_absent_keys_are_dropped_and_the_users_own_is_kept() {
	touch "$scratch/own.pem"
	{
		xz -dc "$DEBIAN"_none_cloud-amd64.xz
		echo "CONFIG_MODULE_SIG_KEY=\"$scratch/own.pem\""
		echo 'CONFIG_SYSTEM_TRUSTED_KEYS="debian/certs/debian-uefi-certs.pem"'
	} | gzip >"$scratch/config.gz"
	configure 0 "$scratch/config.gz"
	expect_error 'dropping CONFIG_SYSTEM_TRUSTED_KEYS'
	has 'SYSTEM_TRUSTED_KEYS=""' "MODULE_SIG_KEY=\"$scratch/own.pem\""
}

test_only_a_different_config_gets_a_new_release() {
	local first
	printf 'CONFIG_%s=y\n' 64BIT X86_64 >"$scratch/config"
	configure 0 "$scratch/config"
	first=$(grep '^CONFIG_LOCALVERSION="-memos' "$scratch/kernel/.config")
	sleep 1
	configure 0 "$scratch/config"
	has "${first#CONFIG_}"
	echo CONFIG_KSM=y >>"$scratch/config"
	configure 0 "$scratch/config"
	has KSM=y
	[[ $(grep ^CONFIG_LOCALVERSION= "$scratch/kernel/.config") > $first ]]
}

test_an_option_that_cannot_be_set_is_named() {
	printf '%s\n' CONFIG_X86_64=y '# CONFIG_64BIT is not set' >"$scratch/config"
	configure 1 "$scratch/config"
	expect_error CONFIG_MEMOS_HOOKS=y
	[[ ! -e $scratch/kernel/.config ]]
}

test_unfit_files_are_refused_and_change_nothing() {
	configure 1 "$scratch/absent"
	expect_error 'cannot read'
	configure 1 Makefile
	expect_error 'not the config of an x86-64 kernel'
	head -c 999 "$DEBIAN_CONFIG" >"$scratch/cut.xz"
	configure 1 "$scratch/cut.xz"
	expect_error 'cannot unpack'
	configure 1 "$DEBIAN"_*rt[_-]amd64.xz
	expect_error PREEMPT_RT
	[[ ! -e $scratch/kernel ]]
}

"$ROOT/scripts/setup.sh" || exit
run_tests "$@"
