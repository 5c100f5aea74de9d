# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# The H2 database in a JVM, whose collector copies young objects and compacts old ones.

ROWS=$(size 24000)

ask() {
	printf '%s\n' "$@" "select 'over';" >&3
	relay over
}

# Nine in ten rounds work on the newest fifth of the rows.
generate() {
	draw 'for (round = 1; round <= rounds; round++) {
		first = round % 10 ? rows - 500 - below(rows / 5) : below(rows - 500)
		range = "where id between " first " and " first + 499
		print "update orders set amount = amount + " below(100) ", note = repeat(" round % 9 ", 1500) " range ";"
		print "select concat(char(61), sum(amount), char(32), max(ascii(note))) from orders " range ";"
	}' rows="$ROWS" rounds="$(work 150)" >rounds.sql
}

load() {
	# The optimising compiler would take most of so short a run.
	converse java -XX:+UseSerialGC -XX:TieredStopAtLevel=1 -XX:-UsePerfData -Xmn"$(size 32)"m \
		-Xms"$(size 112)"m -Xmx"$(size 112)"m \
		-XX:+UnlockDiagnosticVMOptions -XX:-BytecodeVerificationRemote \
		-cp /usr/share/java/h2.jar org.h2.tools.Shell -url jdbc:h2:mem:bench -user sa -password ''
	mapfile -t statements <"$INPUTS/rounds.sql"
	ask "create table orders (id int primary key, amount int, note varchar)
		as select x, 0, repeat(mod(x, 9), 1500) || x from system_range(1, $ROWS);" "${statements[@]:0:4}"
}

run() {
	local at
	for ((at = 4; at < ${#statements[@]}; at += 20)); do ask "${statements[@]:at:20}"; done >printed
}

finish() { ! grep Error printed >&2 && grep '^=' printed; }
