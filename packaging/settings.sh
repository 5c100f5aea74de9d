# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What the last packages for a host were built from, for update.sh. Source it after scripts/lib.sh.
# It is kept outside the cache and build/, which may be deleted.

ALL_SETTINGS=${XDG_STATE_HOME:-$HOME/.local/state}/memos
SETTINGS=$ALL_SETTINGS/$KERNEL
PATH_SETTINGS=(SIGN_KEY SIGN_CERT MEMOS_KERNEL_TARBALL)

# save_settings CONFIG: the config is copied, since the one in /boot goes with its kernel. The key is not.
save_settings() {
	local name draft=$SETTINGS.draft
	rm -rf "$draft"
	mkdir -p "$draft"
	read_kernel_config "$1" >"$draft/config"
	[[ ${MODULES:-all} == all ]] || cp "$MODULES" "$draft/modules"
	for name in "${PATH_SETTINGS[@]}"; do
		[[ -z ${!name:-} ]] || realpath -s "${!name}" >"$draft/$name"
	done
	rm -rf "$SETTINGS"
	mv "$draft" "$SETTINGS"
}

# Exports the saved variables, but for those that are set already.
load_settings() {
	local name other
	if [[ ! -f $SETTINGS/config ]]; then
		for other in "$DEFAULT_KERNEL" "$NEWEST_KERNEL"; do
			[[ ! -f $ALL_SETTINGS/$other/config ]] || die "your packages are of Linux $other: add KERNEL=$other"
		done
		die "there is no earlier build to repeat: run make deb CONFIG=FILE first"
	fi
	[[ ! -f $SETTINGS/modules ]] || export MODULES=${MODULES:-$SETTINGS/modules}
	for name in "${PATH_SETTINGS[@]}"; do
		[[ -n ${!name:-} || ! -f $SETTINGS/$name ]] || export "$name=$(<"$SETTINGS/$name")"
	done
}
