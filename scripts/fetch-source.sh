#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: [KERNEL=SERIES] scripts/fetch-source.sh [--update]
# Unpack Debian's source and config of a series that the machine's own suite lacks into the cache,
# unless they are there. --update replaces them with the newest.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/archive.sh
. "$ROOT/scripts/archive.sh"

fetch() {
	local draft=$KERNEL_PACKAGES.draft deb
	say "fetching the source of Debian's Linux $KERNEL"
	use_suite "$NEWEST_KERNEL_SUITE"
	apt-cache "${SUITE_APT[@]}" show "linux-source-$KERNEL" >/dev/null 2>&1 ||
		die "Debian's $NEWEST_KERNEL_SUITE no longer has Linux $KERNEL;" \
			"name a tarball of it with MEMOS_KERNEL_TARBALL"
	download "$draft" "linux-source-$KERNEL" "linux-config-$KERNEL"
	for deb in "$draft"/*.deb; do dpkg-deb --extract "$deb" "$draft"; done
	rm -rf "$KERNEL_PACKAGES"
	mv "$draft/usr/src" "$KERNEL_PACKAGES"
	rm -rf "$draft"
}

[[ $# == 0 || $* == --update ]] || die "unknown option '$*': use --update"
[[ $KERNEL_TARBALL == "$CACHE"/* && -z ${MEMOS_KERNEL_TARBALL:-} ]] || exit 0
mkdir -p "$CACHE"
exec 9>"$KERNEL_PACKAGES.lock"
flock 9
[[ -f $KERNEL_TARBALL && $# == 0 ]] || fetch >&2
