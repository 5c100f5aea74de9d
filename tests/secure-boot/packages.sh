#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: tests/secure-boot/packages.sh HOME
# Make a key under HOME as the manual does, and leave a small kernel's signed packages in HOME/build/deb/host.
# A key that is there is used again, since a new one would mean a new kernel.
set -euo pipefail
here=$(dirname "$(realpath "$0")")
# shellcheck source=scripts/lib.sh
. "$here/../../scripts/lib.sh"
# shellcheck source=tests/packages/guest/manual.sh
. "$here/../packages/guest/manual.sh"

small_config() {
	local source kmake
	source=$("$ROOT/packaging/source.sh")
	kmake=(make -s -C "$source" O="$home/tiny")
	"${kmake[@]}" tinyconfig
	cat "$ROOT"/qemu/{kernel,"$KERNEL"}.config "$here/kernel.config" >>"$home/tiny/.config"
	"${kmake[@]}" olddefconfig
}

home=$1
mkdir -p "$home"
"$ROOT/scripts/setup.sh"
forget_outer_make
if [[ ! -f $home/keys/memos.der ]]; then
	HOME=$home follow 'mkdir -m 700'
	HOME=$home follow 'openssl req'
fi
small_config >"$home/tiny.log" 2>&1 || die "could not make a small config; see $home/tiny.log"
export MEMOS_HOST_TREE=secure-boot MEMOS_DEB_FOLDER=$home/build/deb XDG_STATE_HOME=$home/state
make -C "$ROOT" deb CONFIG="$home/tiny/.config" MODULES=all \
	SIGN_KEY="$home/keys/memos.key" SIGN_CERT="$home/keys/memos.der"
