#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: [KERNEL=SERIES] [MODULES=FILE] [SIGN_KEY=FILE SIGN_CERT=FILE] packaging/deb.sh [CONFIG]
# Build the Debian packages of the kernel, its headers, the module and memosctl, and
# print their folder. Without a CONFIG, the kernel is the guest's.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../scripts/lib.sh"
# shellcheck source=packaging/host-kernel.sh
. "$ROOT/packaging/host-kernel.sh"
# shellcheck source=packaging/settings.sh
. "$ROOT/packaging/settings.sh"

STAMP=+%Y%m%d%H%M%S
MAINTAINER="${DEBFULLNAME:-The memos developers} <${DEBEMAIL:-root@localhost}>"

kmake() { make --no-print-directory -C "$tree" "${TOOLCHAIN[@]}" "$@"; }

check_input() {
	local tool
	! is_signing || [[ -n $config ]] || die "only a host's kernel can be signed: add CONFIG=FILE"
	"$ROOT/scripts/setup.sh"
	for tool in dpkg-deb dpkg-shlibdeps ${SIGN_KEY:+openssl sbsign}; do
		command -v "$tool" >/dev/null || die "$tool is missing, and make deb needs it"
	done
	! is_signing || check_signing
}

build_for_guest() {
	tree=$("$ROOT/scripts/kernel.sh" normal)
	"$ROOT/scripts/module.sh" normal
	objects=$(build_dir normal)/objects
}

build_for_host() {
	build_host_kernel "$config" "${MODULES:-all}"
	env "${TOOLCHAIN[@]}" "$ROOT/scripts/module.sh" --kdir "$tree"
	objects=$ROOT/build/kdir/objects
}

# install_modules ROOT [M=FOLDER]: stripped, signed and compressed as the config says.
install_modules() {
	local key=()
	if is_signing; then
		# Make cannot take a path with a space.
		ln -sf "$(realpath "$SIGN_KEY")" "$stage/key"
		key=("CONFIG_MODULE_SIG_KEY=$stage/key")
	fi
	kmake -s INSTALL_MOD_PATH="$1/usr" INSTALL_MOD_STRIP=1 DEPMOD=true "${key[@]}" "${@:2}" modules_install
}

# The guest's cached tree lacks the lists that modules_install starts from.
copy_guest_modules() {
	mkdir -p "$1/kernel"
	(cd "$tree" && find drivers fs -name '*.ko' -exec cp --parents -t "$1/kernel" {} +)
	(cd "$1" && find kernel -name '*.ko' | sort >modules.order)
	touch "$1"/modules.builtin{,.modinfo}
}

stage_kernel() {
	local modules=$1/usr/lib/modules/$release script
	install -D -m 644 "$tree/arch/x86/boot/bzImage" "$1/boot/vmlinuz-$release"
	! is_signing || sign_image "$1/boot/vmlinuz-$release"
	install -m 644 "$tree/.config" "$1/boot/config-$release"
	install -m 644 "$tree/System.map" "$1/boot/System.map-$release"
	if [[ -n $config ]]; then install_modules "$1"; else copy_guest_modules "$modules"; fi
	rm -f "$modules/build"
	for script in preinst postinst prerm postrm; do
		fill "$ROOT/packaging/kernel/hooks.sh" | sed "s/@SCRIPT@/$script/" |
			install -m 755 /dev/stdin "$1/DEBIAN/$script"
	done
}

stage_headers() {
	local headers=/usr/src/linux-headers-$release source programs
	source=$(kernel_source "$tree")
	# Not through make, which would configure the guest's cached tree again.
	(cd "$tree" && srctree=$source SRCARCH=x86 CC=gcc HOSTCC=gcc \
		"$source/scripts/package/install-extmod-build" "$1$headers")
	# DKMS reads it to see how modules are signed.
	install -m 644 "$tree/.config" "$1$headers"
	mkdir -p "$1/usr/lib/modules/$release"
	ln -s "$headers" "$1/usr/lib/modules/$release/build"
	fill "$ROOT/packaging/headers/postinst.sh" | install -m 755 /dev/stdin "$1/DEBIAN/postinst"
	mapfile -t programs < <(find "$1$headers" -type f -executable -exec grep -alP '^\x7fELF' {} +)
	libraries=$(libraries_of "${programs[@]}")
}

stage_module() {
	local script
	install_modules "$1" M="$objects"
	! is_signing || check_module_signed "$1/usr/lib/modules/$release"/updates/memos.ko*
	for script in postinst postrm; do
		fill "$ROOT/packaging/module/depmod.sh" | install -m 755 /dev/stdin "$1/DEBIAN/$script"
	done
}

stage_memosctl() {
	local from=$ROOT/packaging/memosctl share=$1/usr/share script
	put() { install -D -m 644 "$1" "$2"; }
	generate() { "$ROOT/build/memosctl" generate "$1"; }
	install -D "$ROOT/build/memosctl" "$1/usr/bin/memosctl"
	put "$ROOT/src/uapi/memos.h" "$1/usr/include/memos.h"
	put "$ROOT/tools/memosctl/memos.toml" "$share/memosctl/etc/memos/memos.toml"
	put "$from/modprobe.conf" "$share/memosctl/etc/modprobe.d/memos.conf"
	put "$from/memos.service" "$1/usr/lib/systemd/system/memos.service"
	generate man | gzip -9n | put /dev/stdin "$share/man/man1/memosctl.1.gz"
	generate bash | put /dev/stdin "$share/bash-completion/completions/memosctl"
	generate zsh | put /dev/stdin "$share/zsh/vendor-completions/_memosctl"
	generate fish | put /dev/stdin "$share/fish/vendor_completions.d/memosctl.fish"
	install -D -m 644 -t "$share/doc/memosctl" "$ROOT"/docs/*.md "$ROOT/CHANGELOG.md"
	for script in postinst prerm postrm; do install "$from/$script.sh" "$1/DEBIAN/$script"; done
	libraries=$(libraries_of "$1/usr/bin/memosctl")
}

# libraries_of PROGRAM...: dpkg-shlibdeps insists on a source package around it.
libraries_of() {
	install -D /dev/null "$stage/debian/control"
	(cd "$stage" && dpkg-shlibdeps -O "$@") | sed -n 's/^shlibs:Depends=//p'
}

fill() {
	sed -e "s/@RELEASE@/$release/g; s/@KIND@/$kind/; s/@LIBRARIES@/$libraries/" \
		-e "s/@VERSION@/$version/; s/@KERNEL_VERSION@/$kernel_version/" "$1"
}

# package PART: from packaging/PART/control and what stage_PART puts in a folder.
package() {
	local root=$stage/$1 libraries='' control name
	mkdir -p "$root/DEBIAN"
	"stage_$1" "$root"
	refuse_private_keys "$root"
	control=$(fill "$ROOT/packaging/$1/control" | grep -v '^#')
	name=$(sed -n 's/^Package: //p' <<<"$control")
	install -D -m 644 "$ROOT/packaging/copyright" "$root/usr/share/doc/$name/copyright"
	(cd "$root" && find . -path ./DEBIAN -prune -o -type f -printf '%P\0' | sort -z |
		xargs -0 md5sum >DEBIAN/md5sums)
	printf '%s\n' "$control" 'Architecture: amd64' 'Priority: optional' "Maintainer: $MAINTAINER" \
		"Installed-Size: $(du -sk "$root" | cut -f1)" >"$root/DEBIAN/control"
	dpkg-deb --root-owner-group -Zzstd --build "$root" "$stage/packages" >/dev/null
}

(($# <= 1)) || die "usage: packaging/deb.sh [CONFIG]"
config=${1:-}
if [[ -n $config ]]; then kind=host; else kind=guest; fi
out=${MEMOS_DEB_FOLDER:-$(build_dir normal)/deb}/$kind
umask 022
forget_outer_make
check_input
use_guest_toolchain normal
"build_for_$kind" >&2
"$ROOT/scripts/tools.sh" >&2

mkdir -p "${out%/*}"
stage=$(mktemp -d "$out.XXXXXX")
trap 'rm -rf "$stage"' EXIT
mkdir "$stage/packages"
# Versions rise with time, and the kernel's only when it has been built anew.
release=$(<"$tree/include/config/kernel.release")
kernel_version=${release%%-*}-$(date -u -r "$tree/arch/x86/boot/bzImage" $STAMP)
version=$("$ROOT/build/memosctl" --version | cut -d' ' -f2)+$(date -u $STAMP)
for part in kernel headers module memosctl; do package $part >&2; done
rm -rf "$out"
mv "$stage/packages" "$out"

if [[ -n $config ]]; then
	save_settings "$config"
	say "the packages of Linux $release are in $out"
else
	say "this kernel has drivers for QEMU alone; for a real host, use make deb CONFIG=/boot/config-..."
fi
echo "$out"
