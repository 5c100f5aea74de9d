#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: [KERNEL=SERIES] packaging/source.sh
# Print the path of the patched source that hosts' kernels are built from, unpacking it if need be.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../scripts/lib.sh"

unpack() {
	local series
	say "unpacking Linux $KERNEL"
	rm -rf "$source"
	mkdir "$source"
	# New time stamps, so that make trusts no object built from other sources.
	tar -x -I 'xz -T0' -f "$KERNEL_TARBALL" -C "$source" --strip-components=1 --no-same-owner --touch ||
		die "cannot unpack the kernel source $KERNEL_TARBALL"
	series=$(sed -nE 's/^(VERSION|PATCHLEVEL) = //p' "$source/Makefile" | paste -sd.) || true
	[[ $series == "$KERNEL" ]] ||
		die "$KERNEL_TARBALL holds Linux ${series:-of no known version}, but KERNEL is $KERNEL"
	apply_series "$source"
	echo "$key" >"$source/.memos-key"
}

source=$CACHE/host/$KERNEL/source
[[ -f $KERNEL_TARBALL ]] || die "the kernel source $KERNEL_TARBALL does not exist"
key=$({ stat -c '%s %Y' "$KERNEL_TARBALL" && cat "$PATCHES"/*.patch; } | digest)
mkdir -p "${source%/*}"
exec 9>"$source.lock"
flock 9
[[ $(cat "$source/.memos-key" 2>/dev/null) == "$key" ]] || unpack >&2
echo "$source"
