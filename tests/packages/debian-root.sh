#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: debian-root.sh [SIZE PACKAGE...]
# Print the path of a cached ext4 image of a minimal Debian root with systemd,
# making it from this machine's Debian sources if need be. It holds nothing of memos.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../../scripts/lib.sh"

SUITE=$(debian_suite) || die "the root is made from the apt sources of Debian 12 or 13"
PACKAGES=$(echo systemd-sysv udev kmod "${@:2}" | tr " " ,)
SIZE=${1:-512M}

debian_sources() {
	# shellcheck disable=SC2016 # apt's own fields
	apt-get indextargets --format 'deb $(REPO_URI) $(RELEASE) main' 'Created-By: Packages' \
		'Origin: Debian' "Codename: $SUITE" 'Component: main' | sort -u
}

make_image() {
	local sources privilege=()
	mapfile -t sources < <(debian_sources)
	((${#sources[@]})) || die "apt knows no source of Debian $SUITE: run apt-get update"
	say "making a Debian $SUITE root (a minute or two, once)"
	work=$(mktemp -d "$image.XXXXXX")
	trap 'rm -rf "$work"' EXIT
	# Containers and hardened hosts offer no user namespace, or no subordinate ids.
	{ grep -qs "^$(id -un):" /etc/subuid && unshare --map-root-user true 2>/dev/null; } ||
		privilege=(as_root)
	"${privilege[@]}" mmdebstrap --quiet --variant=essential --include="$PACKAGES" "$SUITE" - \
		"${sources[@]}" >"$work/root.tar"
	cd "$work"
	mkdir -m 755 root
	# Only the real root could read the shadow files, which have no permissions at all.
	fakeroot sh -c "tar -xf root.tar -C root --numeric-owner && chmod u+r root/etc/*shadow* &&
		/sbin/mkfs.ext4 -q -d root image $SIZE"
	mv image "$image"
}

image=$CACHE/roots/$SUITE-$(digest <<<"$PACKAGES $SIZE").ext4
mkdir -p "$CACHE/roots"
exec 9>"$CACHE/roots/lock"
flock 9
[[ -f $image ]] || make_image >&2
echo "$image"
