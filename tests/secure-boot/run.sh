#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: [KERNEL=SERIES] tests/secure-boot/run.sh [TEST...]
# Install signed packages into a Debian root that has a DKMS module, and boot it as a server does:
# OVMF with Microsoft's keys, Debian's shim and GRUB, and the operator's key enrolled with shim.
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/../build/tap.sh"

SHIM_GUID=605dab50-e046-4300-abb6-3dd810dd8b23
KERNEL_ARGUMENTS='root=/dev/vda rw console=ttyS0 panic=-1 oops=panic tsc=reliable no_timer_check'
KERNEL_ARGUMENTS+=' systemd.mask=getty.target'
home=$CACHE/secure-boot/$KERNEL
packages=$home/build/deb/host

prepare() {
	local image deb
	tests/secure-boot/packages.sh "$home"
	firmware=$(tests/secure-boot/firmware.sh)
	image=$(tests/packages/debian-root.sh 2G apt dkms gcc make libelf1 openssl)
	cp --sparse=always "$image" "$work/disk"
	for deb in "$packages"/*.deb; do dpkg-deb --extract "$deb" "$work/contents"; done
	cp "$work"/contents/boot/vmlinuz-* "$work/signed"
	gcc -O2 -Wall -Werror -static tests/packages/workload.c -o "$work/workload"
	qemu/run --flavour normal --fast 1G --slow 0 --disk "$work/disk" --rw "$work" --timeout 1800 -- \
		tests/secure-boot/guest/install.sh "$home" "$work/workload"
}

# fill_partition IMAGE: the EFI partition. GRUB goes on after a refusal, and then halts.
fill_partition() {
	install -D "$firmware/usr/lib/shim/shimx64.efi.signed" "$scratch/esp/EFI/BOOT/BOOTX64.EFI"
	cp "$firmware/usr/lib/grub/x86_64-efi-signed/grubx64.efi.signed" "$scratch/esp/EFI/BOOT/grubx64.efi"
	cp "$1" "$scratch/esp/vmlinuz"
	printf '%s\n' "linux /vmlinuz $KERNEL_ARGUMENTS" boot halt |
		install -D /dev/stdin "$scratch/esp/EFI/debian/grub.cfg"
}

# enrol CERTIFICATE: leave the firmware's variables as mokutil and shim's next boot would.
enrol() {
	"$firmware/python/bin/virt-fw-vars" --input "$firmware/usr/share/OVMF/OVMF_VARS_4M.ms.fd" \
		--output "$scratch/variables" --add-mok $SHIM_GUID "$1"
}

# boot STATUS IMAGE
boot() {
	local machine=(-machine smm=on -global 'driver=cfi.pflash01,property=secure,value=on'
		-drive "if=pflash,format=raw,readonly=on,file=$firmware/usr/share/OVMF/OVMF_CODE_4M.secboot.fd"
		-drive "if=pflash,format=raw,file=$scratch/variables"
		-drive "if=none,id=esp,format=raw,readonly=on,file=fat:$scratch/esp"
		-device 'virtio-blk-pci,drive=esp,bootindex=0,addr=0x10')
	fill_partition "$2"
	cp --sparse=always "$work/disk" "$scratch/disk"
	expect_status "$1" qemu/run --kernel "$2" --from-disk --disk "$scratch/disk" --cpus 1 --slow 512M \
		--timeout 900 --log "$scratch/console" "${machine[@]/#/--qemu-arg=}" -- true
}

expect_refusal() {
	boot 125 "$1"
	grep -a 'bad shim.* signature' "$scratch/console"
	expect_status 1 grep -a 'Linux version' "$scratch/console"
}

test_the_signed_kernel_boots_and_passes_the_guests_checks() {
	enrol "$home/keys/memos.der"
	boot 0 "$work/signed"
	grep '^ok .* memos loads and tiers' "$scratch/out"
}

test_the_same_kernel_without_its_signature_is_refused() {
	enrol "$home/keys/memos.der"
	cp "$work/signed" "$scratch/unsigned"
	sbattach --remove "$scratch/unsigned"
	expect_refusal "$scratch/unsigned"
}

test_the_signed_kernel_is_refused_where_another_key_is_enrolled() {
	openssl req -new -x509 -nodes -subj /CN=other -keyout "$scratch/key" -out "$scratch/other"
	enrol "$scratch/other"
	expect_refusal "$work/signed"
}

test_the_key_is_in_neither_the_packages_nor_the_kernels_tree_nor_the_settings() {
	local line
	line=$(sed -n 10p "$home/keys/memos.key")
	expect_status 1 grep -rlF -- "$line" "$work/contents" "$CACHE/host/$KERNEL/secure-boot/certs" "$home/state"
}

cd "$ROOT" || exit
work=$(mktemp -d -t memos-secure-boot.XXXXXX)
trap 'rm -rf "$work"' EXIT
set -e
prepare >&2
set +e
run_tests "$@"
