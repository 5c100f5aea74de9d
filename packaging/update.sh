#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: [KERNEL=SERIES] packaging/update.sh
# Fetch the newest source of the series, and build a host's packages again as they were last built.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../scripts/lib.sh"
# shellcheck source=packaging/host-kernel.sh
. "$ROOT/packaging/host-kernel.sh"
# shellcheck source=packaging/settings.sh
. "$ROOT/packaging/settings.sh"

# Stale lists would hide the very update that this is run for, so they are an error.
upgrade_source_packages() {
	as_root apt-get update -q --error-on=any || die "apt could not read all its sources, and may not know the update"
	as_root env DEBIAN_FRONTEND=noninteractive apt-get install -qy --no-install-recommends --no-remove \
		"linux-source-$KERNEL" "linux-config-$KERNEL" || die "could not upgrade linux-source-$KERNEL"
}

fetch_newest() {
	if [[ -n ${MEMOS_KERNEL_TARBALL:-} ]]; then
		say "fetching nothing: the source is $MEMOS_KERNEL_TARBALL, and MEMOS_KERNEL_TARBALL names a newer one"
	elif ! debian_suite >/dev/null; then
		die "only Debian 12 and 13 can fetch the source; name the newest with MEMOS_KERNEL_TARBALL"
	elif [[ $KERNEL == "$DEFAULT_KERNEL" ]]; then
		upgrade_source_packages
	else
		"$ROOT/scripts/fetch-source.sh" --update
	fi
}

(($# == 0)) || die "usage: packaging/update.sh"
load_settings
fetch_newest >&2
exec "$ROOT/packaging/deb.sh" "$SETTINGS/config"
