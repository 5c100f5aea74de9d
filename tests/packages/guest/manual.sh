# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# Takes commands from docs/hosts.md, so that a test runs what the operator reads. Source it after lib.sh.

MANUAL=$ROOT/docs/hosts.md

# manual TEXT: the manual's indented lines that hold TEXT.
manual() { grep '^    ' "$MANUAL" | grep -F -- "$1" | sed 's/^ *//'; }

# follow TEXT: run the first of them, without sudo and answering yes.
follow() {
	local command
	command=$(manual "$1" | sed -n '1 { s/sudo //g; s/^apt /apt -y /; p }') || true
	[[ $command ]] || { echo "the manual has no command with '$1'" && return 1; }
	echo "+ $command"
	bash -eo pipefail -c "$command"
}
