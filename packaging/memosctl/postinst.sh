#!/bin/sh
# SPDX-License-Identifier: GPL-2.0
set -e

[ "$1" = configure ] || exit 0

# These are no conffiles: operators edit them, and dpkg would stop each upgrade that rewords one to ask.
if [ -z "${2:-}" ]; then
	for file in /etc/memos/memos.toml /etc/modprobe.d/memos.conf; do
		[ -e $file ] || install -D -m 644 /usr/share/memosctl$file $file
	done
fi

# Versions 0.1 and 0.2 shipped a line by which each reload undid what was set by hand. The comment above it
# tells it from one that the operator wrote.
CONFIG=/etc/memos/memos.toml
if [ -n "${2:-}" ] && dpkg --compare-versions "$2" lt 0.3 && [ -f $CONFIG ]; then
	sed "/^# Start from every knob's default/ { n; s/^preset = \"default\"\$/# &/ }" $CONFIG >$CONFIG.new
	if ! cmp -s $CONFIG $CONFIG.new; then
		cat $CONFIG.new >$CONFIG
		echo "memosctl: commented out preset = \"default\" in $CONFIG; see /usr/share/doc/memosctl/CHANGELOG.md"
	fi
	rm $CONFIG.new
fi

# This holds on a first installation too; an administrator's `disable` lasts.
if deb-systemd-helper --quiet was-enabled memos.service; then
	deb-systemd-helper enable memos.service >/dev/null
else
	deb-systemd-helper update-state memos.service >/dev/null
fi

if [ -d /run/systemd/system ]; then
	systemctl daemon-reload
	# No restart on an upgrade: unloading would forget pid targets and bindings.
	deb-systemd-invoke start memos.service >/dev/null || true
fi
