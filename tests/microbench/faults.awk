# SPDX-License-Identifier: GPL-2.0
# Turns the "GUEST NAME VALUE" lines of faults.sh into a Markdown table.

{ value[$1, $2] = $3 }

function verdict(figure, target) {
	return target == "" ? "" : target (figure <= target ? ", met" : ", MISSED")
}

function row(title, name, base, target,    small, large) {
	small = value["small", name] / value["small", base]
	large = value["large", name] / value["large", base]
	printf "| %s | %.0f | %.3f | %.0f | %.3f | %s |\n", title, value["small", name], small,
		value["large", name], large, verdict(small > large ? small : large, target)
}

END {
	print "| Instructions a page | 512 MiB | Ratio | 5 GiB | Ratio | Target |"
	print "| --- | ---: | ---: | ---: | ---: | --- |"
	row("Plain fault, module not loaded", "plain", "plain")
	row("Bound to one colour", "one_colour", "plain", 1.15)
	row("Bound to one bank", "one_bank", "plain", 1.15)
	row("Bound to one slab", "one_slab", "plain", 1.15)
	row("Bound to a channel", "channel", "plain", 1.15)
	row("Other tasks, no geometry", "other_no_geometry", "plain", 1.03)
	row("Other tasks, `geometry=paper`", "other", "plain", 1.03)
	row("Other tasks, masks up to bit 28", "other_wide_masks", "plain", 1.03)
	row("One slab, 12,000 pages after it ran out", "beyond", "plain", 2.3)
	row("The same, freeing one page in two", "beyond_freeing", "plain", 2.3)
	row("The same, with 64 x 64 colours", "beyond_largest", "plain", 2.3)
	row("Fault and free, module not loaded", "plain_cycle", "plain_cycle")
	row("Fault and free, other tasks", "other_cycle", "plain_cycle")
	row("Fault and free, one colour", "one_colour_cycle", "plain_cycle")

	printf "\nOne colour with ten times the memory: %.3f times the instructions.\n",
		value["large", "one_colour"] / value["small", "one_colour"]
	printf "Colour lists: %.2f bytes a frame with 512 MiB and %.2f with 5 GiB (target %s).\n",
		value["small", "list_bytes"], value["large", "list_bytes"],
		verdict(value["small", "list_bytes"], 8)
	if (("nohooks", "plain") in value) {
		ratio = value["small", "plain"] / value["nohooks", "plain"]
		printf "The patch alone: %.3f times the %.0f instructions without hooks (target %s).\n",
			ratio, value["nohooks", "plain"], verdict(ratio, 1.01)
	} else {
		print "The patch alone: not measured."
	}
}
