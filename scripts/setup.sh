#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: scripts/setup.sh [PACKAGE...]
# On Debian 12 and 13, install whatever is missing of those and our packages, QEMU, cargo and bindgen.
# On other systems, name the tools that are missing, and build only bindgen.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/lib.sh"
# shellcheck source=scripts/archive.sh
. "$ROOT/scripts/archive.sh"
# shellcheck source=scripts/needs.sh
. "$ROOT/scripts/needs.sh"

BINDGEN_VERSION=0.73.2
OLDEST_BINDGEN=0.71

update_lists() {
	[[ ${updated:-} ]] || as_root apt-get update -q || say "some package lists are stale; trying with them"
	updated=yes
}

# apt_get VERB ARGUMENT...: never removes a package. One that is in the way, as Debian's older
# rustc is for rustc-web, is the user's to remove.
apt_get() {
	as_root env DEBIAN_FRONTEND=noninteractive \
		apt-get "$1" -qy --no-install-recommends --no-remove "${@:2}"
}

missing_packages() {
	local wanted
	mapfile -t wanted < <(packages_for build && packages_for test && { [[ ${MEMOS_RUSTC:-} ]] || packages_for rust; })
	wanted+=("$@")
	[[ $suite == bookworm ]] || have_bindgen || wanted+=(bindgen)
	command -v cargo >/dev/null || wanted+=(cargo-web)
	comm -23 <(printf '%s\n' "${wanted[@]}" | sort -u) \
		<(dpkg-query -W -f '${db:Status-Status} ${Package}\n' "${wanted[@]}" 2>/dev/null |
			sed -n 's/^installed //p' | sort -u)
}

# Debian starts and enables servers on installation. Only the guest needs them.
stop_service() {
	if [[ -d /run/systemd/system ]]; then
		as_root systemctl disable --now "$1"
	else
		as_root invoke-rc.d "$1" stop && as_root update-rc.d "$1" disable
	fi
}

install_packages() {
	local missing service
	mapfile -t missing < <(missing_packages "$@")
	((${#missing[@]})) || return 0
	say "installing ${missing[*]}"
	update_lists
	if ! apt_get install "${missing[@]}"; then
		[[ ${missing[*]} != *rustc-web* ]] ||
			say "if Debian's rustc or rustup is in the way of rustc-web, remove it, or name a rustc" \
				"$OLDEST_RUST or later with MEMOS_RUSTC"
		die "could not install ${missing[*]}; see apt's message above"
	fi
	for service in redis-server memcached postgresql-common; do
		[[ " ${missing[*]} " != *" $service "* ]] || stop_service "${service%-common}" ||
			say "could not stop the ${service%-common} service; memos does not need it running"
	done
}

# Debian 13 has our QEMU, and Debian 12 has it among its backports.
qemu_suite() {
	if [[ $suite == bookworm ]]; then echo bookworm-backports; else echo "$suite"; fi
}

# Unpacking needs no change to apt's sources, and leaves a user's own QEMU alone.
unpack_qemu() {
	local draft=$CACHED_QEMU.draft deb libraries=()
	use_suite "$(qemu_suite)"
	download "$draft" qemu-system-{x86,common,data} seabios
	for deb in "$draft"/*.deb; do
		dpkg-deb --extract "$deb" "$draft"
		mapfile -t -O "${#libraries[@]}" libraries < <(dpkg-deb --field "$deb" Depends |
			sed 's/, /\n/g' | grep -Ev '^(qemu-|seabios|ipxe-qemu|$)')
		rm "$deb"
	done
	apt_get satisfy "${libraries[@]}" || die "could not install QEMU's libraries; see apt's message above"
	PATH=$draft/usr/bin have_qemu || die "Debian's $(qemu_suite) has no QEMU $QEMU_VERSION; install one"
	rm -rf "$CACHED_QEMU"
	mv "$draft" "$CACHED_QEMU"
	hash -r
}

install_qemu() {
	have_qemu && return
	mkdir -p "$CACHE"
	exec 9>"$CACHED_QEMU.lock"
	flock 9
	# Another checkout may have been quicker.
	have_qemu && return
	say "unpacking QEMU $QEMU_VERSION into $CACHED_QEMU"
	update_lists
	unpack_qemu
}

have_bindgen() {
	is_at_least $OLDEST_BINDGEN "$(kernel_bindgen)"
}

install_bindgen() {
	have_bindgen && return
	say "building bindgen $BINDGEN_VERSION (a minute or two, once)"
	forget_outer_make
	(cd "$ROOT" && cargo install --locked --force --root "$CACHE/tools" \
		--version "$BINDGEN_VERSION" bindgen-cli)
}

if suite=$(debian_suite); then
	install_packages "$@" >&2
	install_qemu >&2
	[[ -z ${MEMOS_RUSTC:-} ]] || have_rustc || die "MEMOS_RUSTC=$MEMOS_RUSTC is not $RUSTC_NEED"
else
	check_needs "$@"
fi
install_bindgen >&2
"$ROOT/scripts/fetch-source.sh"
