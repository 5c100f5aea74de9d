#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# All four maintainer scripts of the kernel. The hooks make the initramfs and the boot menu.
set -e

script='@SCRIPT@'
release='@RELEASE@'
modules=/lib/modules/$release

case $script:$1 in
postinst:configure) depmod "$release" ;;
prerm:remove)
	if [ "$release" = "$(uname -r)" ]; then
		echo "Removing the running kernel, $release: make sure that another one boots." >&2
	fi
	;;
postrm:remove | postrm:purge)
	# What depmod wrote.
	rm -f "$modules"/modules.*
	[ ! -d "$modules" ] || rmdir --ignore-fail-on-non-empty "$modules"
	;;
preinst:install | preinst:upgrade | postrm:*) ;;
*) exit 0 ;;
esac

# Debian 13 has hooks in /usr/share/kernel too, and a program that runs both kinds.
if command -v linux-run-hooks >/dev/null; then
	linux-run-hooks image "$script" "$release" "/boot/vmlinuz-$release" -- "$@"
elif [ -d "/etc/kernel/$script.d" ]; then
	DEB_MAINT_PARAMS="$*" run-parts --report --exit-on-error \
		--arg="$release" --arg="/boot/vmlinuz-$release" "/etc/kernel/$script.d"
fi
