#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: [KERNEL=SERIES] [FLAVOUR=NAME] [JOBS=GUESTS] tests/kselftests/run.sh [--list] [NAME...]
# Run the kselftests, each program in the guests that it names, and print TAP.
# A NAME is a program, a case or PROGRAM:CASE, and may hold wildcards.
# It tests the modules and memosctl that `make build` left.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../../scripts/lib.sh"

GUEST_TIMEOUT_S=900
flavour=${FLAVOUR:-normal}
check_flavour "$flavour"
sources=$ROOT/tests/kselftests
programs=$ROOT/build/kselftests
at_once=${JOBS:-$(($(nproc) < 4 ? $(nproc) : 4))}
[[ $at_once =~ ^[1-9][0-9]*$ ]] || die "JOBS must be a number of guests, not '$at_once'"

# Print "PROGRAM CASE GUEST" for every case.
all_cases() {
	local source program
	for source in "$sources"/*.c; do
		program=$(basename "$source" .c)
		# Debian's config has no fault injection.
		[[ $flavour:$program != debian:faults ]] || continue
		"$programs/$program" --list | sed "s/^/$program /" | grep . || die "$program has no case"
	done
}

# chosen_cases NAME...: the lines of all_cases that the names match.
chosen_cases() {
	local name program case guest
	local -A used
	while read -r program case guest; do
		for name; do
			# shellcheck disable=SC2053 # a name is a pattern
			[[ $program == $name || $case == $name || $program:$case == $name ]] || continue
			used[$name]=1
			echo "$program $case $guest"
		done
	done <<<"$catalogue"
	for name; do
		[[ ${used[$name]:-} ]] || die "no program or case is called '$name'; try --list"
	done
}

# guest_shapes PROGRAM GUEST: the qemu/run options of each line with that label.
# A comment line that starts with a tab continues the one before.
guest_shapes() {
	sed -z 's,\n//\t, ,g' "$sources/$1.c" |
		sed -nE "s,^// guest:,// guest main:,; s,^// guest $2: *,,p"
}

# boot ARGUMENT...: prints what qemu/run does, and then its status.
boot() {
	local status=0 series=$KERNEL
	[[ $flavour != normal || " $* " != *' --flavour debug '* ]] || series=$DEBUG_KERNEL
	KERNEL=$series "$ROOT/qemu/run" --flavour "$flavour" --timeout "$GUEST_TIMEOUT_S" "$@" </dev/null 2>&1 || status=$?
	printf '\nguest status %d\n' $status
}

# run_guest PROGRAM OPTIONS SUFFIX CASE...: prints TAP without its numbers.
run_guest() {
	local program=$1 suffix=$3 options line status='' failed=false started=$SECONDS
	read -ra options <<<"$2"
	echo "# $program: qemu/run $2"
	shift 3
	while IFS= read -r line; do
		line=${line%$'\r'}
		if (($#)) && [[ $line =~ ^(ok|not\ ok)\ [0-9]+\ $1$ ]]; then
			echo "${BASH_REMATCH[1]} $program:$1$suffix"
			[[ ${BASH_REMATCH[1]} == ok ]] || failed=true
			shift
		elif [[ $line == "guest status "* ]]; then
			status=${line##* }
		elif [[ ! $line =~ ^(TAP\ version|1\.\.[0-9]|#\ Totals|$) ]]; then
			echo "# ${line#\# }"
		fi
	done < <(boot "${options[@]}" -- "$programs/$program" "$@")
	for line; do echo "not ok $program:$line$suffix # no result" && failed=true; done
	# A kernel warning shows only in the guest's status.
	[[ $status == 0 ]] || $failed || echo "not ok $program$suffix # the guest ended with status $status"
	echo "# the guest of $program took $((SECONDS - started))s"
}

# start_guest PROGRAM OPTIONS SUFFIX CASE...: in the background, with its output in one piece.
start_guest() {
	while (($(jobs -rp | wc -l) >= at_once)); do wait -n || true; done
	{
		output=$(run_guest "$@") || output+=$'\n'"not ok $1$3 # the runner failed"
		flock "$programs" cat <<<"$output"
	} </dev/null &
}

# start_cases PROGRAM GUEST CASE...
start_cases() {
	local program=$1 shapes shape suffix=''
	mapfile -t shapes < <(guest_shapes "$1" "$2")
	((${#shapes[@]})) || flock "$programs" echo "not ok $program # no '// guest $2:' line"
	shift 2
	for shape in "${shapes[@]}"; do
		[[ $flavour != debian ]] || shape=${shape/--flavour debug/}
		((${#shapes[@]} == 1)) || suffix=" ($shape)"
		start_guest "$program" "$shape" "$suffix" "$@"
	done
}

run_chosen() {
	local group
	while read -ra group; do
		start_cases "${group[@]}"
	done < <(awk '{ key = $1 " " $3; cases[key] = cases[key] " " $2 }
		END { for (key in cases) print key cases[key] }' <<<"$chosen" | sort)
	wait
}

list=false
if [[ ${1:-} == --list ]]; then
	list=true
	shift
fi
forget_outer_make
kernel=$("$ROOT/scripts/kernel.sh" "$flavour")
make -s -j"$(nproc)" -C "$sources" KDIR="$(kernel_source "$kernel")" OUT="$programs" >&2
catalogue=$(all_cases)
chosen=$(chosen_cases "${@:-*}" | uniq)
if $list; then
	awk '{ print $1 ":" $2 }' <<<"$chosen"
	exit
fi

echo "TAP version 13"
run_chosen | number_results
echo "# took ${SECONDS}s"
