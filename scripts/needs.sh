# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# What memos needs of a machine, and how to find it without a package manager. Source it after lib.sh.

OLDEST_RUST=$(sed -nE 's/^channel = "([0-9]+\.[0-9]+).*/\1/p' "$ROOT/rust-toolchain.toml")
RUSTC_NEED="rustc $OLDEST_RUST or later with its library sources (rustup component add rust-src)"

# rows_for USE: the rows of packages.txt with that use, without that column.
rows_for() { sed -nE "s/^([^#[:space:]]+)\s+$1\b/\1/p" "$ROOT/scripts/packages.txt"; }

packages_for() { rows_for "$1" | sed 's/\s.*//'; }

# is_at_least VERSION PROGRAM
is_at_least() {
	local version
	read -r _ version _ < <("$2" --version 2>/dev/null) && printf '%s\n' "$1" "$version" | sort -CV
}

have_rustc() { is_at_least "$OLDEST_RUST" "$(kernel_rustc)"; }

have_qemu() {
	[[ $(qemu-system-x86_64 --version 2>/dev/null) == *" version $QEMU_VERSION."* ]]
}

have_command_or_header() {
	if [[ $1 == *.h ]]; then
		gcc -E -include "$1" -xc /dev/null &>/dev/null
	else
		PATH=$PATH:/usr/sbin:/sbin command -v "$1" >/dev/null
	fi
}

# missing_for USE: a line for each command or header that is not here.
missing_for() {
	local row sign
	while read -ra row; do
		for sign in "${row[@]:1}"; do
			have_command_or_header "$sign" || echo "$sign (Debian's ${row[0]})"
		done
	done < <(rows_for "$1")
}

missing_for_build() {
	missing_for build
	have_rustc || echo "$RUSTC_NEED, on PATH or in MEMOS_RUSTC"
	command -v cargo >/dev/null || echo cargo
	command -v "clang$(llvm_suffix)" >/dev/null || echo "clang, with the libclang that bindgen loads"
	have_qemu || echo "qemu-system-x86_64, version $QEMU_VERSION"
	# The guest's first program runs before any library is there.
	[[ -x /bin/busybox ]] && ! ldd /bin/busybox &>/dev/null || echo "/bin/busybox, linked statically"
	[[ -f $KERNEL_TARBALL ]] ||
		echo "the source of Linux $KERNEL as a .tar.xz, named by MEMOS_KERNEL_TARBALL ($KERNEL_TARBALL does not exist)"
}

missing_for_tests() {
	missing_for test
	command -v "ld.lld$(llvm_suffix)" >/dev/null || echo "ld.lld and LLVM's tools, for the debug kernel"
}

indent() { sed 's/^/  /'; }

# check_needs [PACKAGE...]: stop if the build lacks something, and tell what else is missing.
check_needs() {
	local missing package told=$CACHE/missing-tools
	missing=$(missing_for_build | indent)
	[[ -z $missing ]] ||
		die "set-up installs packages only on Debian 12 and 13. Install these, and run it again:"$'\n'"$missing"
	for package; do
		command -v "$package" >/dev/null || say "going on, though this needs what Debian calls $package"
	done
	# One make runs set-up several times.
	missing=$(missing_for_tests | indent)
	[[ ! -f $told || $(<"$told") != "$missing" ]] || return 0
	mkdir -p "$CACHE"
	echo "$missing" >"$told"
	[[ -z $missing ]] || say "going on without these, which only the tests and make deb need:"$'\n'"$missing"
}
