# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The build of a kernel from a host's config. Source it after scripts/lib.sh.
# shellcheck source=packaging/signing.sh
. "$ROOT/packaging/signing.sh"

# read_kernel_config FILE: plain, .gz or .xz.
read_kernel_config() { if [[ $1 == *.xz ]]; then xz -dc; else gzip -dcf; fi <"$1" | tr -d '\r'; }

host_kernel_key() {
	{
		stat -c '%s %Y' "$KERNEL_TARBALL"
		gcc --version
		"$(kernel_rustc)" --version
		command -v pahole
		read_kernel_config "$1"
		cat "$ROOT"/packaging/{configure.sh,*.config} "$PATCHES"/*.patch
		! is_signing || certificate
		echo "${@:2}"
	} 2>/dev/null | digest || true
}

host_make() { make --no-print-directory -C "$tree" "${TOOLCHAIN[@]}" -j"$(nproc)" "$@"; }

# build_host_kernel CONFIG MODULES: sets tree, and keeps other checkouts from it until the script ends.
# MODULES is "all", or a file with the paths of the only modules to compile.
build_host_kernel() {
	local chosen=()
	if [[ $2 != all ]]; then
		[[ -f $2 && -r $2 ]] || die "cannot read the list of modules $2"
		mapfile -t chosen < <(tr -d '\r' <"$2" | grep -Ev '^[[:space:]]*(#|$)')
		[[ ${chosen[*]} =~ ^([[:space:]]*[[:alnum:]_/-]+\.ko)+[[:space:]]*$ ]] ||
			die "$2 must list paths such as fs/ext4/ext4.ko, one a line"
		read -ra chosen <<<"${chosen[*]}"
	fi
	# A test names a tree of its own, since another config would undo hours of compiling.
	tree=$CACHE/host/$KERNEL/${MEMOS_HOST_TREE:-objects}
	mkdir -p "${tree%/*}"
	exec 8>"$tree.lock"
	flock 8
	# Even a make that has nothing to do takes a minute.
	[[ $(cat "$tree/.memos-built" 2>/dev/null) != "$(host_kernel_key "$1" "${chosen[@]}")" ]] || return 0
	"$ROOT/packaging/configure.sh" "$1" "$tree"
	rm -f "$tree/.memos-built"
	exec 9>"${tree%/*}/source.lock"
	flock 9
	say "building the kernel in $tree"
	forget_outer_make
	use_guest_toolchain normal
	host_make bzImage
	host_make "${chosen[@]:-modules}"
	((${#chosen[@]} == 0)) || printf '%s\n' "${chosen[@]/%.ko/.o}" >"$tree/modules.order"
	host_kernel_key "$1" "${chosen[@]}" >"$tree/.memos-built"
}
