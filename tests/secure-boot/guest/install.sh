#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage, in the guest: install.sh HOME WORKLOAD
# Give the Debian root in /dev/vda a DKMS module and the operator's key, then install the packages.
set -euo pipefail

root=/tmp/root

mkdir $root
mount /dev/vda $root
for folder in proc sys dev; do mount --bind /$folder $root/$folder; done

mkdir $root/opt/tests
cp -r "$1"/{keys,build} $root/root
cp --parents -r scripts/lib.sh tests/build/tap.sh tests/{packages,secure-boot}/guest docs/hosts.md $root/opt/tests
cp "$2" $root/opt/tests/workload
cp -r tests/packages/sample $root/usr/src/sample-1
cp tests/packages/guest/workload@.service $root/etc/systemd/system
sed 's,packages/guest/checks,secure-boot/guest/checks,; s/ workload@bystander.service//' \
	tests/packages/guest/checks.service >$root/etc/systemd/system/checks.service
ln -s ../checks.service $root/etc/systemd/system/multi-user.target.wants

HOME=/root DEBIAN_FRONTEND=noninteractive chroot $root bash -ec '
	. /opt/tests/scripts/lib.sh
	. /opt/tests/tests/packages/guest/manual.sh
	cd
	dkms add sample/1
	follow mok_signing_key
	follow "apt install ./build"'
sed -i '/^\[targets\]/a cgroups = ["/system.slice/workload@named.service"]' $root/etc/memos/memos.toml
umount $root/{proc,sys,dev} $root
