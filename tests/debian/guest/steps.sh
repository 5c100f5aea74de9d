#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# What the operator does in each boot of the server. Each step builds on those before.
here=$(dirname "$0")
# shellcheck source=tests/build/tap.sh
. "$here/../../build/tap.sh"
# shellcheck source=tests/packages/guest/waiting.sh
. "$here/../../packages/guest/waiting.sh"
# shellcheck source=tests/debian/guest/redis.sh
. "$here/redis.sh"
# shellcheck source=tests/packages/guest/manual.sh
. "$here/../../packages/guest/manual.sh"

SYSFS=/sys/kernel/mm/memos
SERVICE=/system.slice/redis-server.service
export DEBIAN_FRONTEND=noninteractive

explain() {
	memosctl status
	daxctl list
	journalctl --no-pager -b -n 30 -u memos -u redis-server
}

# release_in FOLDER: that of the kernel among its packages.
release_in() { dpkg-deb --field "$1"/build/deb/host/linux-image-*.deb Package | sed s/^linux-image-//; }

boot_next() { grub-set-default "$(grep -oP "^menuentry '\K[^']* $1(?=')" /boot/grub/grub.cfg)"; }

service_is_skipped() { [[ ! -e $SYSFS && $(systemctl show -P ActiveState memos) == inactive ]]; }

nvdimm_is_the_slow_tier() {
	follow 'memory_tier*/nodelist' | grep ':1$' && daxctl list | grep '"movable": *true'
}

came_up_managed() {
	[[ $(uname -r) == "$(release_in "$1")" ]]
	eventually systemctl is-active memos
	eventually nvdimm_is_the_slow_tier
	[[ $(<$SYSFS/state/slow_nodes) == 1 && $(<$SYSFS/targets/cgroups) == "$SERVICE" ]]
	[[ $(</proc/sys/kernel/numa_balancing) == 0 ]]
}

# Boot 1, with Debian's kernel.

test_boot_1_redis_is_assessed_before_anything_is_installed() {
	dpkg-deb --extract /opt/present/build/deb/host/memosctl_*.deb "$scratch"
	eventually sh -c 'redis-cli ping | grep PONG'
	expect_status 0 "$scratch/usr/bin/memosctl" assess --cgroup $SERVICE --duration 5
	grep 'could live on a slow tier' "$scratch/out"
}

test_boot_1_the_release_installs_beside_debians_kernel() {
	cd /opt/released
	follow 'apt install ./build'
	[[ -s /boot/initrd.img-$(release_in .) ]]
	service_is_skipped
	expect_status 1 memosctl doctor
}

test_boot_1_the_nvdimm_becomes_the_slow_tier() {
	{ follow 'create-namespace --mode' 2>&1 || true; } | grep 'No space left'
	follow 'create-namespace --force'
	follow auto_online_blocks
	follow 'sudo daxctl reconfigure-device'
	nvdimm_is_the_slow_tier
	{ manual '[Service]' && manual ExecStartPre=; } |
		install -D -m 644 /dev/stdin /etc/systemd/system/memos.service.d/override.conf
}

test_boot_1_redis_is_named_in_the_config() {
	[[ $(follow 'show -P ControlGroup' | tail -n 1) == "$SERVICE" ]]
	sed -i "/^\[targets\]/a $(manual 'cgroups = ')" /etc/memos/memos.toml
	grep -oE 'kernel.numa_balancing = [0-9]+' "$MANUAL" >/etc/sysctl.d/memos.conf
	fill_store
	boot_next "$(release_in /opt/released)"
}

# Boot 2, with the release's kernel.

test_boot_2_the_release_comes_up_managing_redis() { came_up_managed /opt/released; }

test_boot_2_the_release_tiers_redis() {
	redis_is_tiered
	memosctl record --duration 5 /var/lib/released.rec
}

test_boot_2_the_upgrade_keeps_the_config_and_the_loaded_module() {
	cp /etc/memos/memos.toml "$scratch"
	memosctl set wd_thr=3
	dkms add sample/1
	cd /opt/present
	follow 'apt install ./build'
	[[ $(dpkg-query -W -f '${Version}' memosctl) == "$(dpkg-deb --field build/deb/host/memosctl_*.deb Version)" ]]
	sed 's/^preset/# &/' "$scratch/memos.toml" | cmp - /etc/memos/memos.toml
	[[ $(<$SYSFS/wd_thr) == 3 ]]
}

test_boot_2_the_new_memosctl_names_both_versions_and_the_released_module_goes_on() {
	expect_status 1 memosctl status
	expect_error "module is version 0.2 or earlier, and this memosctl is $(memosctl --version | cut -d' ' -f2)"
	[[ $(<$SYSFS/targets/cgroups) == "$SERVICE" && $(<$SYSFS/state/processes) != 0 ]]
	boot_next "$(release_in /opt/present)"
}

# Boot 3, with Debian's config and the present patches.

test_boot_3_the_upgraded_server_comes_up_managing_redis() {
	came_up_managed /opt/present
	grep -w la57 /proc/cpuinfo
	expect_status 0 memosctl doctor
}

test_boot_3_dkms_has_built_its_module_for_the_new_kernel() {
	modprobe sample
	[[ $(</sys/module/sample/parameters/built_for) == "$(uname -r)" ]]
}

test_boot_3_redis_is_tiered() { redis_is_tiered; }

test_boot_3_old_and_new_recordings_give_reports() {
	cd "$scratch"
	memosctl report /var/lib/released.rec
	memosctl record --no-migrate --duration 5 before.rec
	memosctl record --duration 5 after.rec
	follow 'memosctl report before.rec after.rec'
	[[ -s after.html ]]
}

test_boot_3_the_whole_machine_can_be_a_target() {
	follow 'target add --cgroup / '
	redis_is_tiered
}

test_boot_3_backing_out_brings_redis_back_to_dram() {
	memosctl target remove --cgroup /
	follow 'target remove --cgroup'
	(($(redis_pages_on 1) == 0))
	store_is_whole
	boot_next "$(find /lib/modules -maxdepth 1 -name '*-amd64' -printf %f)"
}

# Boot 4, with Debian's kernel again.

test_boot_4_under_debians_kernel_the_service_is_skipped() {
	[[ $(uname -r) != *memos* ]]
	service_is_skipped
}

test_boot_4_a_purge_leaves_only_what_the_operator_wrote() {
	follow 'apt purge'
	rm -r /etc/systemd/system/memos.service.d /etc/sysctl.d/memos.conf
	find /boot /etc /usr /var/lib -name '*memos*' | diff /dev/null -
	expect_status 1 grep memos /boot/grub/grub.cfg
	eventually store_is_whole
}

echo >>/var/lib/boots
# shellcheck disable=SC2046 # function names are single words
run_tests $(sed -n "s/^\(test_boot_$(wc -l </var/lib/boots)_[a-z_]*\)().*/\1/p" "$0")
