# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2154
# The guest's hardware: each function adds to the arrays qemu and kernel_args.

# QEMU's option syntax wants a comma doubled.
escape() { echo "${1//,/,,}"; }

sum() { local IFS=+ && echo $(("$*")); }

add_nodes() {
	local sizes=("${fast_mib[@]}" "${slow_mib[@]}") fast=${#fast_mib[@]} node place hmat=on low_mib
	((one_tier == 0 && ${#slow_mib[@]})) || hmat=off
	# With only DRAM below 4 GiB, address bit 32 is the channel, as in the paper.
	low_mib=$(sum "${fast_mib[@]}")
	((low_mib <= 2048)) || low_mib=2048
	qemu+=(-machine "q35,hmat=$hmat,max-ram-below-4g=${low_mib}M" -m "$(sum "${sizes[@]}")M")
	if ((fast > 1)); then qemu+=(-smp "$cpus,sockets=$cpus"); else qemu+=(-smp "$cpus"); fi

	for node in "${!sizes[@]}"; do
		place=''
		if ((node < fast)); then
			place=,cpus=$((node * cpus / fast))-$(((node + 1) * cpus / fast - 1))
		elif [[ $hmat == on ]]; then
			place=,initiator=$((node % fast))
		fi
		qemu+=(-object "memory-backend-ram,id=node$node,size=${sizes[node]}M"
			-numa "node,nodeid=$node,memdev=node$node$place")
	done
	add_distances "$fast" "${#sizes[@]}"
	[[ $hmat == off ]] || add_hmat "$fast" "${#sizes[@]}"
	((volatile || ${#slow_mib[@]} == 0)) || add_nfit $((4096 + $(sum "${fast_mib[@]}") - low_mib))
}

# add_distances FAST ALL: allocations fall back on other DRAM before a slow node.
add_distances() {
	local from to
	for ((from = 0; from < $2; from++)); do
		for ((to = from + 1; to < $2; to++)); do
			qemu+=(-numa "dist,src=$from,dst=$to,val=$((to < $1 ? 20 : 30))")
		done
	done
}

# add_hmat FAST ALL: Linux sorts nodes into tiers by these figures, and memos takes its prices from them.
add_hmat() {
	local from to entry figures latency_ns read_mb write_mb
	for ((from = 0; from < $1; from++)); do
		for ((to = 0; to < $2; to++)); do
			figures=$fast_figures
			((to < $1)) || figures=$slow_figures
			IFS=, read -r latency_ns read_mb write_mb <<<"$figures"
			# Another socket's DRAM is further away.
			((to >= $1 || to == from)) || latency_ns=$((latency_ns + 50))
			entry=hmat-lb,initiator=$from,target=$to,hierarchy=memory
			qemu+=(-numa "$entry,data-type=access-latency,latency=$latency_ns"
				-numa "$entry,data-type=read-bandwidth,bandwidth=${read_mb}M"
				-numa "$entry,data-type=write-bandwidth,bandwidth=${write_mb}M")
		done
	done
}

# little_endian BYTES NUMBER
little_endian() {
	local byte
	for ((byte = 0; byte < $1; byte++)); do printf '%b' "\\x$(printf %02x $(($2 >> 8 * byte & 255)))"; done
}

# add_nfit START_MIB: an NVDIMM table with one address range, which calls the slow nodes persistent.
add_nfit() {
	{
		# Reserved; then the entry's type, length, index and flags, a reserved word and the domain.
		little_endian 4 0 && little_endian 2 0 && little_endian 2 56
		little_endian 4 1 && little_endian 8 0
		# The GUID of persistent memory, the range, and that it is cached and non-volatile.
		little_endian 8 0x4074b4f366f0d379 && little_endian 8 0xdb8cb718330d43ac
		little_endian 8 $(($1 << 20)) && little_endian 8 $(($(sum "${slow_mib[@]}") << 20))
		little_endian 8 0x8008
	} >"$run/nfit"
	qemu+=(-acpitable "sig=NFIT,rev=1,data=$(escape "$run/nfit")")
}

add_processor() {
	if [[ $accel == kvm ]]; then
		qemu+=(-accel kvm -cpu host)
	else
		# Newer models make Linux copy with `rep movsb`, which is emulated byte by byte.
		local model=Nehalem,+rdrand
		[[ $flavour != debian ]] || model+=,+la57
		((nested == 0)) || model+=,vendor=AuthenticAMD,+svm,+npt
		qemu+=(-cpu "$model" -accel tcg)
		# On a busy host, Linux's timing loops at boot go wrong. The emulated TSC is the host's.
		kernel_args+=(tsc=reliable no_timer_check)
		[[ ${extra_qemu_args[*]} == *-icount* ]] ||
			kernel_args+=("$(awk '/^bogomips/ { printf "tsc_early_khz=%d", $3 * 500; exit }' /proc/cpuinfo)")
	fi
}

add_iommu() {
	((iommu)) || return 0
	qemu+=(-device 'intel-iommu,intremap=off,aw-bits=48')
	kernel_args+=(intel_iommu=on)
}

add_disks() {
	local index image
	for index in "${!disks[@]}"; do
		image=${disks[index]}
		if [[ ! -f $image ]]; then
			image=$run/disk$index
			truncate -s "$(mebibytes "${disks[index]}")M" "$image"
		fi
		qemu+=(-drive "file=$(escape "$(realpath "$image")"),format=raw,if=virtio")
	done
}

add_folders() {
	local index common=security_model=none,multidevs=remap
	qemu+=(-virtfs "local,path=/,mount_tag=host,readonly=on,$common")
	for index in "${!shares[@]}"; do
		qemu+=(-virtfs "local,path=$(escape "${shares[index]}"),mount_tag=share$index,$common")
	done
}

# Ports write to plain files, at once, so nothing is in flight at power-off.
# Their order is the numbering in qemu/init.
add_ports() {
	local name number=0
	qemu+=(-chardev "file,id=log,path=$(escape "$log")" -serial chardev:log
		-device 'virtio-serial-pci,ioeventfd=off,max_ports=4')
	for name in stdout stderr status; do
		: >"$run/$name"
		qemu+=(-chardev "file,id=$name,path=$(escape "$run/$name")"
			-device "virtserialport,chardev=$name,nr=$((++number))")
	done
	((terminal == 0)) || qemu+=(-chardev 'stdio,id=tty,signal=off' -device 'virtconsole,chardev=tty')
}

# When one emulated CPU switches a PCI memory window on or off, as every boot does, QEMU 10 can
# deliver another's write to the wrong device. An interrupt then never ends, or QEMU aborts.
# So the devices have ports alone, unless -icount makes the CPUs take turns.
avoid_memory_windows() {
	local device
	[[ $accel == tcg && ${extra_qemu_args[*]} != *-icount* ]] || return 0
	qemu+=(-machine sata=off)
	for device in virtio-{9p,blk,serial}-pci; do
		qemu+=(-global "$device.disable-modern=on" -global "$device.vectors=0")
	done
}

describe_machine() {
	qemu=(qemu-system-x86_64 -nodefaults -no-user-config -display none -nic none -no-reboot)
	[[ ! -d $CACHED_QEMU ]] || qemu+=(-L "$CACHED_QEMU/usr/share/qemu" -L "$CACHED_QEMU/usr/share/seabios")
	# No device needs bounce buffers, which would take 64 MiB of the fast node.
	kernel_args=(console=ttyS0 loglevel=5 panic=-1 oops=panic no_timer_check swiotlb=noforce
		numa_balancing=disable memhp_default_state=offline)
	add_processor
	add_nodes
	avoid_memory_windows
	add_iommu
	add_disks
	add_folders
	add_ports
	((from_disk)) || qemu+=(-kernel "$kernel" -initrd "$run/initramfs" -append "${kernel_args[*]}$append")
	qemu+=("${extra_qemu_args[@]}")
}
