#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Runs the commands that the README and the manual show, as far as a guest can.
# shellcheck source=tests/build/tap.sh
. "$(dirname "$0")/../build/tap.sh"

PAGES=(README.md docs/*.md)

# examples START PAGE: the indented commands whose first words match START.
examples() {
	sed -z 's/\\\n */ /g' "$2" | sed -nE "s%^    (sudo )?(($1).*)%\2%p"
}

test_the_commands_for_a_loaded_module_work() {
	local page
	for page in "${PAGES[@]}"; do
		examples 'memosctl |pid=|redis-|grep ' "$page" >"$scratch/${page##*/}"
	done
	find "$scratch" -type f -empty -delete
	[[ -s $scratch/README.md && -s $scratch/hosts.md ]]
	expect_status 0 qemu/run --rw "$scratch" tests/manual/guest.sh "$scratch"/*.md
}

test_the_commands_that_boot_a_guest_work() {
	local page
	for page in "${PAGES[@]}"; do
		examples 'qemu/run .* -- |qemu/meter/run |build/memos-replay ' "$page"
	done >"$scratch/commands"
	grep -q memos-replay "$scratch/commands"
	expect_status 0 bash -ex "$scratch/commands"
}

test_the_rehearsal_of_two_services_shows_their_savings() {
	local options
	read -ra options < <(sed -n 's%^    make build && qemu/meter/run %%p' docs/hosts.md)
	# shellcheck disable=SC2016 # Markdown's backticks
	sed -n '/^```sh$/,/^```$/ { /^```/!p }' docs/hosts.md >"$scratch/steps"
	expect_status 0 qemu/meter/run "${options[@]}" --seed 1 --rw "$scratch" -- bash -e "$scratch/steps"
	[[ $(grep -c '^Tiering is likely to help' "$scratch/out") == 2 ]]
	grep -E '^Saved: an estimated [1-9][0-9.]* m?s of stalls' "$scratch/out"
	grep '^Estimated stalls on the slow tier fell' "$scratch/out"
	[[ $(grep -c 'no longer a target' "$scratch/out") == 2 ]]
}

test_the_demo_tiers_redis() {
	expect_status 0 scripts/demo.sh
	grep -q 'values are as stored' "$scratch/out"
	awk '/^Requests a second/ { faster = $NF > $(NF - 1) } /^Written to the slow/ { gentler = 2 * $NF < $(NF - 1) }
		END { exit !(faster && gentler) }' "$scratch/out"
}

test_every_link_leads_to_a_file_and_a_heading() {
	local page link file links=0
	for page in "${PAGES[@]}"; do
		while read -r link; do
			file=$(dirname "$page")/${link%%#*}
			[[ $link != '#'* ]] || file=$page
			echo "$page: $link"
			[[ -e $file ]]
			[[ $link != *'#'* ]] ||
				sed -nE 's/^#+ //p' "$file" | tr 'A-Z ' 'a-z-' | tr -d ".,'\`" | grep -x -- "${link#*#}"
			links=$((links + 1))
		done < <(grep -oP '\]\(\K[^)]+' "$page")
	done
	((links > 0))
}

run_tests "$@"
