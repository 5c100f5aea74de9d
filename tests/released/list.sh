#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage, in the guest with memos loaded: tests/released/list.sh
# Print each name that a program can rely on. To release, keep its new lines in interface-VERSION.txt.
set -euo pipefail
cd /tmp

# keys VERB ARGUMENT...: the paths in its JSON, each with its type.
keys() {
	memosctl "$@" --json | jq -r --arg verb "$1" 'paths(scalars) as $path |
		"json \($verb) \($path | map(if type == "number" then "[]" else . end) | join(".")) \(getpath($path) | type)"'
}

list() {
	local verb event
	find /sys/kernel/mm/memos -type f -printf 'sysfs %P\n'
	grep -aoP 'parmtype=\K\w+' "$MEMOS_BUILD/memos.ko" | sed 's/^/parameter /'
	for event in /sys/kernel/tracing/events/memos/*/; do
		sed -nE "/common_/d; s/.*field:(.*);\toffset:([0-9]+).*/tracepoint $(basename "$event") \1 \2/p" "$event/format"
	done
	for verb in $(memosctl --help | sed -nE '/help/d; /^Commands/,/^$/s/^  (\w+) .*/\1/p'); do
		memosctl "$verb" --help | sed -nE "s/^ +(-., )?(--[a-z-]+).*/flag $verb \2/p"
	done
	keys status
	keys doctor
	keys migrate --pid $$ --to slow
	memosctl status --format prometheus | sed -E '/^# HELP/d; s/="[^"]*"//g; s/ [0-9][0-9.e-]*$//; s/^(# TYPE )?/metric /'
}

memosctl target add --cgroup /
list | LC_ALL=C sort -u
