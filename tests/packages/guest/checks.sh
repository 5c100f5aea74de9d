#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# The installed packages, on the booted Debian root. Each check builds on those before.
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/../../build/tap.sh"
# shellcheck source=tests/packages/guest/waiting.sh
. "$(dirname "$0")/waiting.sh"

CONFIG=/etc/memos/memos.toml
SYSFS=/sys/kernel/mm/memos
# As in workload.c.
HOT=10000000000 COLD=20000000000 PAGES=1024 FAST=0 SLOW=1
release=$(uname -r)

# placement WORKLOAD: the kernel's word on its two regions.
placement() {
	grep -E "^($HOT|$COLD) " "/proc/$(systemctl show -P MainPID "workload@$1")/numa_maps"
}

# is_on WORKLOAD REGION NODE
is_on() { placement "$1" | grep "^$2 .* N$3=$PAGES "; }

explain() {
	placement named
	memosctl status
	journalctl --no-pager -n 20 -u memos -u 'workload@*'
}

test_the_boot_loads_the_module_and_applies_the_config() {
	eventually systemctl is-active memos
	[[ $(systemctl show -P NRestarts memos) == 0 ]]
	[[ $(<$SYSFS/idle_demote_ms) == 2000 ]]
	[[ $(<$SYSFS/targets/cgroups) == /system.slice/workload@named.service ]]
}

test_the_named_service_is_tiered() {
	eventually is_on named $HOT $FAST
	eventually is_on named $COLD $SLOW
}

test_a_restarted_service_is_tiered_again() {
	systemctl restart workload@named
	test_the_named_service_is_tiered
}

test_a_service_that_is_not_named_is_left_alone() {
	eventually is_on bystander $COLD $FAST
	is_on bystander $HOT $SLOW
}

test_the_doctor_finds_no_fault() { expect_status 0 memosctl doctor; }

test_a_bad_config_is_refused_by_line_and_changes_nothing() {
	cp $CONFIG "$scratch/good"
	printf '[knobs]\nidle_demote_ms = 3000\nwd_thr = 99\n' >$CONFIG
	expect_status 1 systemctl reload memos
	cp "$scratch/good" $CONFIG
	eventually sh -c 'journalctl -t memosctl | grep "line 3"'
	[[ $(<$SYSFS/idle_demote_ms) == 2000 ]]
	systemctl is-active memos
}

test_a_reload_takes_on_another_service() {
	sed -i s/@named/@bystander/ $CONFIG
	systemctl reload memos
	eventually is_on bystander $HOT $FAST
}

test_a_failed_start_is_tried_again() {
	printf '[Unit]\nStartLimitIntervalSec=0\n[Service]\nRestartSec=1\n' |
		install -D -m 644 /dev/stdin /run/systemd/system/memos.service.d/sooner.conf
	systemctl daemon-reload
	mv $CONFIG "$scratch/good"
	expect_status 1 systemctl restart memos
	mv "$scratch/good" $CONFIG
	eventually systemctl is-active memos
	grep @bystander $SYSFS/targets/cgroups
}

test_a_restart_takes_module_parameters() {
	echo "options memos fast_nodes=$SLOW" >>/etc/modprobe.d/memos.conf
	systemctl restart memos
	[[ $(<$SYSFS/state/fast_nodes) == "$SLOW" ]]
}

test_the_header_manual_and_completions_are_installed() {
	grep -q MEMOS_ /usr/include/memos.h
	zgrep -q '^\.TH' /usr/share/man/man1/memosctl.1.gz
	grep -q doctor /usr/share/zsh/vendor-completions/_memosctl
	grep -q doctor /usr/share/fish/vendor_completions.d/memosctl.fish
	bash -c '. /usr/share/bash-completion/completions/memosctl && complete -p memosctl'
}

test_an_upgrade_keeps_the_config_and_the_loaded_module() {
	memosctl set wd_thr=3
	dpkg --install /root/memos*.deb
	grep -q @bystander $CONFIG
	[[ $(<$SYSFS/wd_thr) == 3 ]]
}

test_an_upgrade_from_a_release_comments_out_its_shipped_preset_alone() {
	local release_config postinst=/var/lib/dpkg/info/memosctl.postinst
	cp $CONFIG "$scratch/own"
	for release_config in "$ROOT"/tests/released/shipped-*.toml; do
		cp "$release_config" $CONFIG
		DPKG_MAINTSCRIPT_PACKAGE=memosctl $postinst configure 0.2.0+20260101000000 | grep 'commented out'
		sed 's/^preset/# &/' "$release_config" | cmp - $CONFIG
		systemctl reload memos
		[[ $(<$SYSFS/wd_thr) == 3 ]]
	done
	echo 'preset = "default"' >$CONFIG
	DPKG_MAINTSCRIPT_PACKAGE=memosctl $postinst configure 0.2.0+20260101000000
	grep '^preset' $CONFIG
	cp "$scratch/own" $CONFIG
}

test_without_the_module_package_the_service_is_skipped() {
	dpkg --purge "memos-module-$release"
	systemctl restart memos
	[[ ! -e $SYSFS && $(systemctl show -P ActiveState memos) == inactive ]]
}

test_a_purge_unloads_the_module_and_leaves_nothing() {
	dpkg --install /root/memos-module*.deb
	systemctl start memos
	[[ -e $SYSFS ]]
	dpkg --purge memosctl "memos-module-$release" "linux-image-$release"
	[[ ! -e $SYSFS ]]
	[[ -z $(find /boot /etc /usr/lib/{modules,systemd} -name '*memos*' -o -name "*$release*" |
		tee /dev/stderr) ]]
	systemctl is-active workload@named
	systemctl is-active workload@bystander
}

test_the_kernel_package_ran_debians_hooks() {
	expect_status 0 cat /var/log/kernel-hooks
	expect_output "preinst $release /boot/vmlinuz-$release install" \
		"postinst $release /boot/vmlinuz-$release configure" \
		"prerm $release /boot/vmlinuz-$release remove" \
		"postrm $release /boot/vmlinuz-$release "{remove,purge}
}

# shellcheck disable=SC2046 # function names are single words
run_tests $(sed -n 's/^\(test_[a-z_]*\)().*/\1/p' "$0")
