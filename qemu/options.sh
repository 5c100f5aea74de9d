# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash disable=SC2034
# The command line of qemu/run.

usage() {
	cat <<'END'
Usage: qemu/run [OPTION...] [--] [COMMAND...]

Boot the two-channel guest, run COMMAND (or a shell) and return its exit status.
KERNEL=7.3 in the environment selects Linux 7.3 instead of 6.12.

  --fast SIZE       a DRAM node with CPUs; repeat for more (default 512M)
  --slow SIZE       a slow node without CPUs; repeat for more, 0 for none (default 2G)
  --cpus N          CPUs, shared out among the fast nodes (default 2)
  --one-tier        firmware shows all nodes in one memory tier
  --fast-figures F  what the firmware says of DRAM: NS,READ_MB_PER_S,WRITE_MB_PER_S
  --slow-figures F  the same for the slow nodes (default: Optane's); neither slows anything
  --volatile        the firmware does not call the slow nodes persistent
  --disk FILE|SIZE  a raw image, or a blank disk; /dev/vda, then /dev/vdb...
  --iommu           an Intel IOMMU, switched on
  --nested          a CPU that can run KVM guests of its own
  --load [PARAMS]   load memos.ko first, as in --load geometry=paper
  --rw DIR          make a host folder writable in the guest
  --env NAME=VALUE  set a variable for the command
  --tty             give the command this terminal, as the shell gets it
  --timeout S       fail after S seconds, 0 for never (default 600; never on a terminal)
  --log FILE        write the kernel log to FILE
  --flavour NAME    normal, debug or debian (default $FLAVOUR, or normal)
  --kernel FILE     boot this image instead of the flavour's
  --from-disk       boot the first disk's own system, and run no command
  --append ARGS     further kernel arguments
  --accel NAME      auto, kvm or tcg (default $MEMOS_ACCEL, or auto)
  --qemu-arg ARG    one further QEMU argument; repeat for more

SIZE is a whole number with M or G. The status is 124 after a time-out, 125 after
a panic, a kernel warning or a failure to start, and 2 for a bad option.
END
}

refuse() {
	say "$* (see qemu/run --help)"
	exit 2
}

is_size() { [[ $1 =~ ^[1-9][0-9]{0,6}[MmGg]$ ]]; }

mebibytes() {
	if [[ $1 == *[Gg] ]]; then echo $((${1%?} * 1024)); else echo "${1%?}"; fi
}

set_option() {
	case $1 in
	--fast | --slow)
		[[ $1 == --fast ]] || slow_given=1
		[[ "$1 $2" != '--slow 0' ]] || return 0
		is_size "$2" || refuse "$1: '$2' is not a size such as 256M or 4G"
		if [[ $1 == --fast ]]; then fast_mib+=("$(mebibytes "$2")"); else slow_mib+=("$(mebibytes "$2")"); fi
		;;
	--cpus)
		[[ $2 =~ ^[1-8]$ ]] || refuse "--cpus: '$2' is not a number from 1 to 8"
		cpus=$2
		;;
	--fast-figures | --slow-figures)
		[[ $2 =~ ^[1-9][0-9]{0,4}(,[1-9][0-9]{0,6}){2}$ ]] ||
			refuse "$1: '$2' is not a latency and two bandwidths, such as 305,6600,2300"
		if [[ $1 == --fast-figures ]]; then fast_figures=$2; else slow_figures=$2; fi
		;;
	--timeout)
		[[ $2 =~ ^(0|[1-9][0-9]*)$ ]] || refuse "--timeout: '$2' is not a number of seconds"
		timeout_s=$2
		;;
	--disk)
		[[ -f $2 ]] || is_size "$2" || refuse "--disk: '$2' is neither a file nor a size"
		disks+=("$2")
		;;
	--rw)
		[[ -d $2 ]] || refuse "--rw: '$2' is not a folder"
		shares+=("$(realpath "$2")")
		;;
	--env)
		[[ $2 =~ ^[A-Za-z_][A-Za-z0-9_]*= ]] || refuse "--env: '$2' is not NAME=VALUE"
		environment+=("$2")
		;;
	--kernel)
		[[ -f $2 ]] || refuse "--kernel: '$2' is not a file"
		kernel=$2
		;;
	--log)
		[[ -d $(dirname "$2") && ! -d $2 ]] || refuse "--log: cannot create the file '$2'"
		log=$2
		;;
	--accel) accel=$2 ;;
	--flavour) flavour=$2 ;;
	--append) append+=" $2" ;;
	--qemu-arg) extra_qemu_args+=("$2") ;;
	esac
}

parse_options() {
	fast_mib=() slow_mib=() disks=() shares=() environment=() extra_qemu_args=()
	fast_figures=101,20000,20000 slow_figures=305,6600,2300 volatile=0
	cpus=2 one_tier=0 iommu=0 nested=0 from_disk=0 load=0 terminal=0 slow_given=0
	module_parameters='' timeout_s='' kernel='' log='' append=''
	flavour=${FLAVOUR:-normal} accel=${MEMOS_ACCEL:-auto}

	while [[ ${1:-} == -* ]]; do
		[[ $1 != --*=* ]] || set -- "${1%%=*}" "${1#*=}" "${@:2}"
		case $1 in
		--) shift && break ;;
		-h | --help) usage && exit ;;
		--one-tier) one_tier=1 ;;
		--volatile) volatile=1 ;;
		--iommu) iommu=1 ;;
		--nested) nested=1 ;;
		--from-disk) from_disk=1 ;;
		--tty) terminal=1 ;;
		--load)
			load=1
			while [[ $# -gt 1 && $2 =~ ^([a-z_]+=|$) ]]; do
				module_parameters+=" $2"
				shift
			done
			;;
		--fast | --slow | --cpus | --timeout | --disk | --rw | --env | --kernel | --log | \
			--accel | --flavour | --append | --qemu-arg | --fast-figures | --slow-figures)
			(($# > 1)) || refuse "$1 needs a value"
			set_option "$1" "$2"
			shift
			;;
		*) refuse "unknown option $1" ;;
		esac
		shift
	done
	command=("$@")

	((${#fast_mib[@]})) || fast_mib=(512)
	((slow_given)) || slow_mib=(2048)
	((cpus >= ${#fast_mib[@]})) || refuse "--cpus: ${#fast_mib[@]} fast nodes need a CPU each"
	((nested == 0)) || accel=tcg
	[[ $accel =~ ^(auto|kvm|tcg)$ ]] || refuse "--accel: '$accel' is not auto, kvm or tcg"
	[[ $flavour =~ ^($FLAVOURS)$ ]] || refuse "--flavour: '$flavour' is not normal, debug or debian"
	((from_disk == 0 || ${#disks[@]})) || refuse "--from-disk: there is no --disk"
}
