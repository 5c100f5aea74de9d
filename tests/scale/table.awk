# SPDX-License-Identifier: GPL-2.0
# Turns the "# figure NAME VALUE" lines of the logs of run.sh into Markdown.

$2 == "figure" {
	guest = FILENAME
	sub(/\.log$/, "", guest)
	value[guest, $3] = $4
	ran[guest]
	if (guest == "neighbour" && $3 ~ /^hostile_cpu_/)
		seeds[++seed_count] = substr($3, length("hostile_cpu_") + 1)
}

function memory(guest, title) {
	if (guest in ran)
		printf "| %s | %.2f%% | %.0f | %.3f%% |\n", title, value[guest, "cpu"], value[guest, "pass"],
			value[guest, "bytes"]
}

function processes(kind,    count) {
	printf "| %s |", kind
	for (count = 1; count <= 1000; count *= 10) printf " %.2f%% |", value["processes", kind "_" count]
	print ""
}

function interrupts(stage, title) {
	printf "| %s | %.1f | %.2f | %d |\n", title, value["interrupts", stage "_target"],
		value["interrupts", stage "_bystander"], value["interrupts", stage "_drains"]
}

function neighbour(seed, company) {
	printf "| %d | %s | %.2f s | %.2f s | %d | %.0f ms |\n", seed, company, value["neighbour", company "_wait_" seed],
		value["neighbour", company "_above_" seed], value["neighbour", company "_lost_" seed],
		value["neighbour", company "_cpu_" seed]
}

END {
	if ("pages" in ran)
		printf "Sampling a hot page once: %.0f instructions, and %.0f if four processes share it.\n\n",
			value["pages", "private"], value["pages", "shared"]
	if ("small" in ran || "idle" in ran || "large" in ran) {
		print "| Guest | CPU when settled | The dearest pass, ms | Memory |\n| --- | ---: | ---: | ---: |"
		memory("small", "1 GiB, 200 MiB hot")
		memory("idle", "10 GiB, 200 MiB hot")
		memory("large", "10 GiB, 2 GiB hot")
		print ""
	}
	if ("large" in ran) {
		seconds = value["large", "promotion"]
		printf "A new hot set of 256 MiB is in DRAM after %s, with %d%% of the old one. ",
			(seconds > 0 ? sprintf("%.1f s", seconds) : "more than a minute"), value["large", "placed"]
		printf "DAMON takes %.2f%% of a CPU.\n\n", value["large", "damon"]
	}
	if ("processes" in ran) {
		print "| CPU when settled | 1 process | 10 | 100 | 1,000 |\n| --- | ---: | ---: | ---: | ---: |"
		processes("idle")
		processes("busy")
		print ""
	}
	if ("ceiling" in ran)
		printf "After a burst of 64 MiB, a ceiling holds again within %.1f s.\n\n", value["ceiling", "longest"]
	if ("neighbour" in ran) {
		print "| Seed | Neighbour | The quiet tenant waits | Above the ceiling | Protected pages lost | kmemosd |"
		print "| ---: | --- | ---: | ---: | ---: | ---: |"
		for (at = 1; at <= seed_count; at++) {
			neighbour(seeds[at], "alone")
			neighbour(seeds[at], "friendly")
			neighbour(seeds[at], "hostile")
		}
		print ""
	}
	if ("latency" in ran)
		printf "A service on the CPU of memos waits at most %.2f ms for an access, and %.2f ms to wake.\n\n",
			value["latency", "access"], value["latency", "wakeup"]
	if ("interrupts" in ran) {
		print "| IPIs | To the target's CPU | To another | LRU drains |\n| --- | ---: | ---: | ---: |"
		interrupts("sampling", "A sample")
		interrupts("moving", "1,000 pages moved")
	}
}
