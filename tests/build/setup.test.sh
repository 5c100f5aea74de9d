#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# scripts/setup.sh, against mocks of Debian's tools that record their calls.
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/tap.sh"

# mock_qemu FILE VERSION
mock_qemu() {
	mkdir -p "$(dirname "$1")"
	printf '#!/bin/bash\necho QEMU emulator version %s\n' "$2" >"$1"
	chmod +x "$1"
}

# system_is ID CODENAME
system_is() {
	printf '%s\n' "ID=$1" "VERSION_CODENAME=$2" >"$scratch/os-release"
	export MEMOS_OS_RELEASE=$scratch/os-release
}

# mock_rust FOLDER VERSION: a toolchain with its library sources.
mock_rust() {
	install -D /dev/null "$1/lib/rustlib/src/rust/library/core/src/lib.rs"
	# shellcheck disable=SC2016 # the mock expands it
	printf '#!/bin/bash\n[[ $1 == --version ]] && echo rustc %s || echo %s\n' "$2" "$1" | install -D /dev/stdin "$1/bin/rustc"
}

# machine_without PACKAGE...: a Debian 12 that has everything else.
machine_without() {
	local tool
	mkdir -p "$scratch/bin" "$scratch/cache"
	system_is debian bookworm
	export KERNEL=6.12
	unset MEMOS_RUSTC MEMOS_KERNEL_TARBALL
	[[ " $* " == *' bindgen '* ]] || mock bindgen 'echo bindgen 0.71.1'
	for tool in comm cp dirname env flock grep id mkdir mv realpath rm sed sort; do
		ln -s "$(command -v $tool)" "$scratch/bin"
	done
	for tool in apt-get systemctl invoke-rc.d update-rc.d; do
		mock $tool "echo $tool \"\$*\" >>'$scratch/calls'"
	done
	[[ " $* " == *' cargo-web '* ]] || mock cargo 'exit 1'
	[[ " $* " == *' qemu-system-x86 '* ]] || mock_qemu "$scratch/bin/qemu-system-x86_64" 10.0.2
	mock sudo 'exec "$@"'
	mock dpkg-query "for name in \"\${@:4}\"; do
		[[ ' $* ' == *\" \$name \"* ]] || echo installed \$name
	done"
}

# Another system that has dpkg, and all that memos needs, with a Rust of its own.
other_system() {
	local tool
	machine_without
	system_is ubuntu noble
	for tool in clang ld.lld $(sed -nE 's/^[^#]\S+\s+\w+//p' scripts/packages.txt); do mock "${tool##*/}" :; done
	mock ldd 'exit 1'
	mock_rust "$scratch/rust" 1.99.0
	: >"$scratch/linux.tar.xz"
	export MEMOS_RUSTC=$scratch/rust/bin/rustc MEMOS_KERNEL_TARBALL=$scratch/linux.tar.xz
}

# set_up_ends STATUS [PACKAGE...]
set_up_ends() {
	: >"$scratch/calls"
	expect_status "$1" env PATH="$scratch/bin" MEMOS_CACHE="$scratch/cache" scripts/setup.sh "${@:2}"
}

set_up() { set_up_ends 0 "$@"; }

set_up_without() {
	machine_without "$@"
	set_up
}

# offer_qemu VERSION: what a download unpacks to.
offer_qemu() {
	mock_qemu "$scratch/package/usr/bin/qemu-system-x86_64" "$1"
	mock apt-get "echo apt-get \"\$*\" >>'$scratch/calls'
		[[ \$1 != download ]] || : >qemu.deb
		[[ \$1 != indextargets ]] || echo file:/a/mirror/"
	mock dpkg-deb "[[ \$1 == --field ]] || exec cp -r '$scratch/package/usr' \"\$3\"
		echo 'libfdt1 (>= 1.6), qemu-system-common (= 1:$1-2), seabios'"
}

expect_unpacked_qemu() {
	offer_qemu 10.0.2
	set_up
	grep -E "^apt-get download.*SourceList=$scratch/cache/.* qemu-system-x86 " "$scratch/calls"
	grep -F ' file:/a/mirror/ ' "$scratch"/cache/apt/*/sources.list
	grep -E '^apt-get satisfy( -[^ ]+)* libfdt1 \(>= 1.6\)$' "$scratch/calls"
	[[ $(<"$scratch/calls") != *'install -qy'* ]]
	set_up
	[[ ! -s $scratch/calls ]]
}

test_a_complete_machine_is_left_alone() {
	set_up_without
	[[ ! -s $scratch/calls ]]
}

test_only_missing_packages_are_installed_and_a_users_redis_keeps_running() {
	set_up_without flex bc
	grep -E '^apt-get install( -[^ ]+)* bc flex$' "$scratch/calls"
	[[ $(<"$scratch/calls") != *redis* ]]
}

test_a_package_for_the_tests_is_installed_only_on_request() {
	set_up_without chromium
	[[ ! -s $scratch/calls ]]
	set_up chromium
	grep -E '^apt-get install( -[^ ]+)* chromium$' "$scratch/calls"
}

test_a_redis_that_we_install_is_disabled() {
	set_up_without redis-server
	grep -E 'disable --now redis-server|redis-server disable' "$scratch/calls"
}

test_a_database_that_we_install_is_disabled() {
	machine_without postgresql-common
	set_up postgresql-common
	grep -E 'disable --now postgresql$|postgresql disable' "$scratch/calls"
}

# In a user namespace that maps only root, a folder of the real root belongs to someone else.
test_sudo_in_a_users_checkout_is_refused() {
	local become_root=(unshare --map-root-user) checkout=/usr
	if ((EUID == 0)); then
		become_root=() checkout=$scratch/checkout
		install -d -o nobody "$checkout"
	fi
	sed "s,^ROOT=.*,ROOT=$checkout," scripts/lib.sh >"$scratch/lib.sh"
	expect_status 1 "${become_root[@]}" env SUDO_UID=1000 bash "$scratch/lib.sh"
	expect_error 'run this without sudo'
	expect_status 0 "${become_root[@]}" env -u SUDO_UID bash "$scratch/lib.sh"
}

test_a_missing_cargo_is_named_with_its_remedy() {
	machine_without cargo-web
	expect_status 1 env PATH="$scratch/bin" scripts/tools.sh
	expect_error 'build without sudo'
}

test_debian_supplies_cargo_when_there_is_none() {
	set_up_without cargo-web
	grep -E '^apt-get install.* cargo-web$' "$scratch/calls"
}

test_qemu_is_unpacked_once_where_there_is_none() {
	machine_without qemu-system-x86
	expect_unpacked_qemu
}

test_qemu_is_unpacked_once_beside_a_users_older_one() {
	machine_without
	mock_qemu "$scratch/bin/qemu-system-x86_64" 7.2.0
	expect_unpacked_qemu
}

test_a_suite_with_another_qemu_is_named_and_nothing_is_kept() {
	machine_without qemu-system-x86
	offer_qemu 11.1.4
	set_up_ends 1
	expect_error 'has no QEMU 10'
	[[ ! -e $scratch/cache/qemu-10 ]]
}

test_debian_12_builds_bindgen_where_its_own_is_too_old() {
	machine_without
	mock bindgen 'echo bindgen 0.60.1'
	mock cargo "echo cargo \"\$*\" >>'$scratch/calls'"
	set_up
	[[ $(<"$scratch/calls") == 'cargo install '*' bindgen-cli' ]]
}

test_debian_13_supplies_bindgen_and_qemu_itself() {
	machine_without bindgen qemu-system-x86
	system_is debian trixie
	offer_qemu 10.0.13
	echo "[[ \$* != install*bindgen ]] || cp '$scratch/bindgen' '$scratch/bin'" >>"$scratch/bin/apt-get"
	printf '#!/bin/bash\necho bindgen 0.71.1\n' | install /dev/stdin "$scratch/bindgen"
	set_up
	grep ' trixie main$' "$scratch"/cache/apt/*/sources.list
}

test_a_users_own_rust_takes_the_place_of_debians() {
	machine_without rustc-web rust-web-src
	mock apt-get 'exit 100'
	set_up_ends 1
	expect_error 'with MEMOS_RUSTC'
	mock_rust "$scratch/rust" 1.99.0
	MEMOS_RUSTC=$scratch/rust/bin/rustc set_up
	mock_rust "$scratch/rust" 1.85.1
	MEMOS_RUSTC=$scratch/rust/bin/rustc set_up_ends 1
	expect_error 'is not rustc 1.'
}

test_another_system_with_the_tools_goes_on_and_builds_with_its_own() {
	other_system
	set_up
	[[ ! -s $scratch/calls && ! -s $scratch/err ]]
	rm "$scratch/bin/dpkg-query"
	system_is debian trixie
	set_up
	[[ ! -s $scratch/calls && ! -s $scratch/err ]]
	PATH=$scratch/bin CACHED_BINDGEN='' use_guest_toolchain debug
	[[ ${TOOLCHAIN[*]} == "RUSTC=$scratch/rust/bin/rustc "*" BINDGEN=$scratch/bin/bindgen LLVM=1" ]]
}

test_another_system_is_told_all_that_the_build_lacks() {
	other_system
	rm -r "$scratch"/{bin/{flex,qemu-system-x86_64},linux.tar.xz,rust/lib}
	mock gcc '[[ $* != *gelf.h* ]]'
	set_up_ends 1
	expect_error "flex (Debian's flex)"
	expect_error "gelf.h (Debian's libelf-dev)"
	expect_error 'qemu-system-x86_64, version 10'
	expect_error MEMOS_KERNEL_TARBALL
	expect_error 'rustup component add rust-src'
	[[ $(wc -l <"$scratch/err") == 6 && ! -s $scratch/calls ]]
}

test_another_system_is_told_once_what_only_the_tests_lack() {
	other_system
	rm "$scratch/bin/tmux"
	set_up chromium
	expect_error "tmux (Debian's tmux)"
	expect_error chromium
	set_up
	[[ ! -s $scratch/err ]]
}

run_tests "$@"
