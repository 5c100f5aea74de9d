#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
# DKMS builds its modules from one of these hooks.
set -e

release='@RELEASE@'

[ "$1" = configure ] || exit 0
if command -v linux-run-hooks >/dev/null; then
	linux-run-hooks headers postinst "$release" -- "$@"
elif [ -d /etc/kernel/header_postinst.d ]; then
	DEB_MAINT_PARAMS="$*" run-parts --report --exit-on-error --arg="$release" /etc/kernel/header_postinst.d
fi
