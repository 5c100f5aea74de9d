#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage, in the guest: prepare.sh RELEASED PRESENT
# Make the Debian root in /dev/vda boot by itself and run steps.sh. Copy in both folders of packages.
set -euo pipefail

root=/tmp/root

mkdir $root
mount /dev/vda $root
for folder in proc sys dev; do mount --bind /$folder $root/$folder; done

mkdir -p $root/opt/{tests,released/build/deb,present/build/deb}
cp -r "$1" $root/opt/released/build/deb/host
cp -r "$2" $root/opt/present/build/deb/host
cp --parents -r scripts/lib.sh tests/build/tap.sh tests/{packages,debian}/guest docs/hosts.md $root/opt/tests
cp -r tests/packages/sample $root/usr/src/sample-1
cp tests/debian/guest/steps.service $root/etc/systemd/system
ln -s ../steps.service $root/etc/systemd/system/multi-user.target.wants

echo '/dev/vda / ext4 defaults 0 0' >$root/etc/fstab
echo 'enable-debug-command local' >>$root/etc/redis/redis.conf
# An initramfs with every driver takes minutes under emulation.
echo MODULES=dep >$root/etc/initramfs-tools/conf.d/small
mkdir -p $root/etc/default/grub.d
cat >$root/etc/default/grub.d/guest.cfg <<END
GRUB_DEFAULT=saved GRUB_TIMEOUT=0 GRUB_DISABLE_RECOVERY=true GRUB_DISABLE_SUBMENU=true GRUB_TERMINAL=console
GRUB_DISABLE_LINUX_UUID=true GRUB_CMDLINE_LINUX_DEFAULT=
GRUB_CMDLINE_LINUX='$(grep -oE 'console=\S+|panic=\S+|oops=\S+|tsc\S+|no_timer_check|norandmaps' /proc/cmdline | xargs) systemd.mask=getty.target'
END
# The disk has no partition table, which GRUB accepts only by force.
chroot $root sh -c 'grub-install --force /dev/vda && update-grub'
umount $root/{proc,sys,dev} $root
