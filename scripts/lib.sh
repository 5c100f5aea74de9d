# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# Paths, the kernel toolchain and messages shared by the scripts. Source it.

ROOT=$(cd "$(dirname "${BASH_SOURCE[0]}")/.." && pwd -P)
CACHE=$(realpath -m "${MEMOS_CACHE:-$HOME/.cache/memos}")
# The two series of Linux. Debian 12 and 13 have the first, and only that suite has the second.
DEFAULT_KERNEL=6.12
NEWEST_KERNEL=7.3
NEWEST_KERNEL_SUITE=trixie-backports
# So that two kernels test both series, the tests' debug guests run the newest, unless one is named.
[[ -z ${MEMOS_KERNEL_TARBALL:-} ]] || KERNEL=${KERNEL:-$DEFAULT_KERNEL}
DEBUG_KERNEL=${DEBUG_KERNEL:-${KERNEL:-$NEWEST_KERNEL}}
KERNEL=${KERNEL:-$DEFAULT_KERNEL}
PATCHES=$ROOT/patches/$KERNEL
KERNEL_PACKAGES=/usr/src
[[ $KERNEL == "$DEFAULT_KERNEL" ]] || KERNEL_PACKAGES=$CACHE/source-$KERNEL
KERNEL_TARBALL=${MEMOS_KERNEL_TARBALL:-$KERNEL_PACKAGES/linux-source-$KERNEL.tar.xz}
DEBIAN_CONFIG=$KERNEL_PACKAGES/linux-config-$KERNEL/config.amd64_none_amd64.xz
DEBIAN_MODULES=$ROOT/qemu/debian-modules.txt
[[ $KERNEL == "$DEFAULT_KERNEL" ]] || DEBIAN_MODULES=$ROOT/qemu/debian-modules-$KERNEL.txt
CACHED_BINDGEN=$CACHE/tools/bin/bindgen
LLVM_VERSION=19
FLAVOURS='normal|debug|debian'
# The meter is written for this QEMU. Set-up unpacks it here unless the machine has it.
QEMU_VERSION=10
CACHED_QEMU=$CACHE/qemu-$QEMU_VERSION
[[ $PATH == "$CACHED_QEMU"/* ]] || PATH=$CACHED_QEMU/usr/bin:$PATH
# For measurements. Linux 7.3's DAMON_STAT takes CPU time, and keeps other kdamonds from starting.
NO_DAMON_STAT=damon_stat.enabled=0
# The first line of a splat in a kernel log, straight after the time stamp.
SPLAT='^(\[[^]]*\] *)*(WARNING: |BUG[: ]|kernel BUG|Oops|Kernel panic|UBSAN:'
SPLAT+='|general protection fault|pagealloc: |-+\[ cut here|\[ BUG: '
SPLAT+='|INFO: (task .* blocked|trying to register)|rcu: INFO: .*stall|rust_kernel: panicked'
# Not "tracking ENOMEM": an injected fault can hit the debugger's own allocation.
SPLAT+='|DMA-API: .*(device driver|cacheline tracking EEXIST|exceeded))'

say() { echo "memos: $*" >&2; }

die() {
	say "$@"
	exit 1
}

[[ $KERNEL == "$DEFAULT_KERNEL" || $KERNEL == "$NEWEST_KERNEL" ]] ||
	die "unknown KERNEL '$KERNEL': use $DEFAULT_KERNEL or $NEWEST_KERNEL"

[[ $EUID != 0 || ${SUDO_UID:-0} == 0 || -O $ROOT ]] ||
	die "run this without sudo, which would leave root's files in the checkout and build a second" \
		"kernel cache; it asks for sudo itself when it installs packages"

as_root() {
	if ((EUID == 0)); then
		"$@"
	elif command -v sudo >/dev/null; then
		sudo "$@"
	else
		die "there is no sudo; run this as root: $*"
	fi
}

digest() { sha256sum | cut -c1-16; }

# Numbers the results in TAP, and adds the plan. Fails if one of them did.
number_results() {
	local line results=0 status=0
	while IFS= read -r line; do
		[[ $line != 'not ok '* ]] || status=1
		[[ ! $line =~ ^(not\ )?ok\  ]] || line=${line/ok/ok $((++results))}
		echo "$line"
	done
	echo "1..$results"
	return $status
}

check_flavour() {
	[[ $1 =~ ^($FLAVOURS)$ ]] || die "unknown flavour '$1': use normal, debug or debian"
}

# build_dir FLAVOUR: where that flavour's kernel and modules are left.
build_dir() {
	local folder=$ROOT/build
	[[ $KERNEL == "$DEFAULT_KERNEL" ]] || folder+=/$KERNEL
	[[ $1 == normal ]] || folder+=/$1
	echo "$folder"
}

# Once the newest series has left Debian's archive, the default one stands in for it. Sets LEFT_OUT.
choose_debug_kernel() {
	[[ $DEBUG_KERNEL == "$KERNEL" ]] || KERNEL=$DEBUG_KERNEL "$ROOT/scripts/fetch-source.sh" || {
		LEFT_OUT="left out Linux $DEBUG_KERNEL, which could not be fetched: the debug kernel is $KERNEL"
		say "$LEFT_OUT"
		DEBUG_KERNEL=$KERNEL
	}
	export DEBUG_KERNEL LEFT_OUT
}

# apply_series TREE: fuzz would let a hook land in the wrong function, so none is allowed.
apply_series() {
	local patch report
	for patch in "$PATCHES"/*.patch; do
		report=$(patch -d "$1" -p1 --force --fuzz=0 --no-backup-if-mismatch --reject-file=- <"$patch" 2>&1) ||
			die "${patch#"$ROOT"/} does not apply to $KERNEL_TARBALL:"$'\n'"$(awk '
				/^patching file/ { file = $3 }
				/FAILED at/ { print "  " file ": " $0 }
				/^\|\+\+\+ / { print "  " substr($2, 3) ": no such file" }' <<<"$report")"
	done
}

# The release of Debian on which set-up installs things. Fails on any other system.
debian_suite() {
	local file=${MEMOS_OS_RELEASE:-/etc/os-release}
	command -v dpkg-query >/dev/null && grep -qsx ID=debian "$file" &&
		sed -nE 's/^VERSION_CODENAME=(bookworm|trixie)$/\1/p' "$file" | grep .
}

# The first rustc that has its library sources, which rustup's usually lacks. The path is the
# toolchain's own, since rustup would choose another toolchain in the kernel's folder.
kernel_rustc() {
	local rustc sysroot candidates=(/usr/bin/rustc rustc)
	[[ -z ${MEMOS_RUSTC:-} ]] || candidates=("$MEMOS_RUSTC")
	for rustc in "${candidates[@]}"; do
		sysroot=$(cd "$ROOT" && "$rustc" --print sysroot 2>/dev/null) || continue
		[[ -f ${RUST_LIB_SRC:-$sysroot/lib/rustlib/src/rust/library}/core/src/lib.rs ]] || continue
		echo "$sysroot/bin/rustc"
		return
	done
	return 1
}

kernel_bindgen() { if [[ -x $CACHED_BINDGEN ]]; then echo "$CACHED_BINDGEN"; else command -v bindgen; fi; }

# What follows "clang" and "ld.lld" in their names.
llvm_suffix() { ! command -v "clang-$LLVM_VERSION" >/dev/null || echo "-$LLVM_VERSION"; }

# use_guest_toolchain FLAVOUR: set TOOLCHAIN to the guest kernel's make variables. Run set-up first.
use_guest_toolchain() {
	local rustc bindgen suffix
	rustc=$(kernel_rustc) || die "there is no rustc with its library sources: run make setup"
	bindgen=$(kernel_bindgen) || die "there is no bindgen: run make setup"
	[[ ! -d /usr/lib/llvm-$LLVM_VERSION/lib ]] || export LIBCLANG_PATH=/usr/lib/llvm-$LLVM_VERSION/lib
	TOOLCHAIN=("RUSTC=$rustc" "HOSTRUSTC=$rustc" "RUSTFMT=${rustc%/*}/rustfmt"
		"CLIPPY_DRIVER=${rustc%/*}/clippy-driver" "BINDGEN=$bindgen")
	suffix=$(llvm_suffix)
	# Rust with KASAN needs clang.
	[[ $1 != debug ]] || TOOLCHAIN+=("LLVM=${suffix:-1}")
}

# Keep a calling make's variables and job server out of the kernel's make.
forget_outer_make() { unset MAKEFLAGS MFLAGS MAKELEVEL MAKEOVERRIDES; }

# link_kernel TREE FOLDER: make TREE the kernel that qemu/run boots from FOLDER.
link_kernel() {
	mkdir -p "$2"
	ln -sfn "$1" "$2/kernel"
	replace_file "$1/arch/x86/boot/bzImage" "$2/bzImage"
	grep -qx CONFIG_9P_FS=y "$1/.config" || "$ROOT/qemu/boot-modules.sh" "$1" "$2/boot-modules"
}

# kernel_source TREE: a kernel that was built with O= has its source elsewhere.
kernel_source() {
	if [[ -d $1/source ]]; then realpath "$1/source"; else echo "$1"; fi
}

# replace_file FROM TO: copy in one step, since a running guest may be reading TO.
replace_file() {
	cmp -s "$1" "$2" || { cp "$1" "$2.$$" && mv -f "$2.$$" "$2"; }
}
