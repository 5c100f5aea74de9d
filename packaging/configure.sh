#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: [KERNEL=SERIES] [SIGN_KEY=FILE SIGN_CERT=FILE] packaging/configure.sh CONFIG FOLDER
# Make FOLDER an output folder of the patched kernel, configured from CONFIG
# (plain, .gz or .xz) and packaging/*.config. No part of the kernel is compiled.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../scripts/lib.sh"
# shellcheck source=packaging/host-kernel.sh
. "$ROOT/packaging/host-kernel.sh"

OPERATOR_CERTIFICATE=certs/operator.pem
KEY_OPTIONS=(MODULE_SIG_KEY SYSTEM_TRUSTED_KEYS SYSTEM_REVOCATION_KEYS SYSTEM_BLACKLIST_HASH_LIST)

kmake() { make -s -C "$source" O="$folder" "${TOOLCHAIN[@]}" KCONFIG_CONFIG="$draft" "$@"; }
edit() { "$source/scripts/config" --file "$draft" "$@"; }
value() { sed -n "s/^CONFIG_$1=//p" "$draft" | tr -d '"'; }

wanted_options() {
	local files=(host "$KERNEL")
	! is_signing || files+=(signed)
	(cd "$ROOT/packaging" && sed -n 's/^CONFIG_//p' "${files[@]/%/.config}")
}

read_config() {
	[[ -f $config && -r $config ]] || die "cannot read the kernel config $config"
	read_kernel_config "$config" >"$draft" || die "cannot unpack the kernel config $config"
	[[ $(value X86_64) == y ]] || die "$config is not the config of an x86-64 kernel"
	[[ $(value PREEMPT_RT) != y ]] || die "$config has PREEMPT_RT, which memos does not support"
}

set_wanted_options() {
	local name setting
	while IFS='=' read -r name setting; do
		if [[ $setting == y ]]; then edit -e "$name"; else edit -d "$name"; fi
	done < <(wanted_options)
	[[ $(value MODULE_SIG) != y ]] || edit -e MODULE_SIG_ALL
	edit --set-str LOCALVERSION ''
}

# A distribution's config names keys that only its own builders have.
forget_absent_keys() {
	local name key
	for name in "${KEY_OPTIONS[@]}"; do
		key=$(value "$name")
		case $key in
		'' | certs/signing_key.pem | pkcs11:*) continue ;;
		/*) [[ ! -f $key ]] || continue ;;
		esac
		say "dropping CONFIG_$name, since $key is not here"
		edit --undefine "$name"
	done
}

# The build takes only the certificate from this file, so the key stays out of the cache.
trust_operator() {
	edit --set-str MODULE_SIG_KEY $OPERATOR_CERTIFICATE
	certificate >"$drafts/certificate"
	mkdir -p "$folder/certs"
	replace_file "$drafts/certificate" "$folder/$OPERATOR_CERTIFICATE"
}

# The packages are stripped, so debug information serves only to make BTF.
drop_unused_debug_info() {
	[[ $(value DEBUG_INFO_BTF) != y ]] || ! command -v pahole >/dev/null || return 0
	[[ $(value DEBUG_INFO_BTF) != y ]] ||
		say "dropping CONFIG_DEBUG_INFO_BTF, which BPF tools use; install pahole to keep it"
	edit -d DEBUG_INFO_DWARF_TOOLCHAIN_DEFAULT -d DEBUG_INFO_DWARF4 -d DEBUG_INFO_DWARF5 \
		-e DEBUG_INFO_NONE
}

check_wanted_options() {
	local name setting found lost=()
	while IFS='=' read -r name setting; do
		found=$(value "$name")
		[[ ${found:-n} == "$setting" ]] || lost+=("CONFIG_$name=$setting")
	done < <(wanted_options)
	((${#lost[@]} == 0)) || die "$config rules out what memos needs: ${lost[*]}"
}

# Without MODVERSIONS only the release keeps a module out of a kernel that it
# does not fit, so each different kernel gets a new one.
name_release() {
	local key known='' suffix
	key=$({ cat "$source/.memos-key" "$draft" && { ! is_signing || certificate; }; } | digest)
	[[ ! -f $folder/.memos-release ]] || read -r known suffix <"$folder/.memos-release"
	[[ $known == "$key" ]] || suffix=-memos$(date -u +%Y%m%d%H%M%S)
	echo "$key $suffix" >"$folder/.memos-release"
	edit --set-str LOCALVERSION "$suffix"
}

(($# == 2)) || die "usage: packaging/configure.sh CONFIG FOLDER"
config=$1
folder=$(realpath -m "$2")
drafts=$(mktemp -d)
draft=$drafts/config
trap 'rm -rf "$drafts"' EXIT

read_config
"$ROOT/scripts/setup.sh"
! is_signing || check_signing
forget_outer_make
use_guest_toolchain normal
source=$("$ROOT/packaging/source.sh")
exec 9>"$source.lock"
flock 9
set_wanted_options
forget_absent_keys
! is_signing || trust_operator
drop_unused_debug_info
kmake rustavailable >/dev/null
kmake olddefconfig
check_wanted_options
name_release
replace_file "$draft" "$folder/.config"
say "configured $folder/.config"
