#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage, in the guest: install.sh FOLDER
# Do what an operator would on the Debian root in /dev/vda: install the packages
# in FOLDER and name a service in the config. Leave the installed kernel in FOLDER.
set -euo pipefail

folder=$1
root=/tmp/root

add_recording_hooks() {
	local script
	for script in preinst postinst prerm postrm; do
		install -D /dev/stdin "$root/etc/kernel/$script.d/record" <<-END
			#!/bin/sh
			echo "$script \$* \${DEB_MAINT_PARAMS%% *}" >>/var/log/kernel-hooks
		END
	done
}

add_checks() {
	mkdir $root/opt/tests
	cp --parents -r scripts/lib.sh tests/build/tap.sh tests/packages/guest tests/released/shipped-*.toml \
		$root/opt/tests
	cp "$folder/workload" $root/opt/tests
	cp tests/packages/guest/*.service $root/etc/systemd/system
	ln -s ../checks.service $root/etc/systemd/system/multi-user.target.wants
}

mkdir $root
mount /dev/vda $root
mount -t proc proc $root/proc
add_recording_hooks
cp "$folder"/*.deb $root/root
chroot $root sh -c 'dpkg --install /root/*.deb'
sed -i -e '/^\[knobs\]/a idle_demote_ms = 2000' \
	-e '/^\[targets\]/a cgroups = ["/system.slice/workload@named.service"]' $root/etc/memos/memos.toml
add_checks
cp $root/boot/vmlinuz-* "$folder/vmlinuz"
umount $root/proc $root
