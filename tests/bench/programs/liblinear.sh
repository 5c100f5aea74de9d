# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# LIBLINEAR cross-validates a support vector machine on sparse samples, as of words in texts.

generate() {
	draw 'for (sample = 0; sample < samples; sample++) {
		line = ""; score = feature = 0
		for (word = 0; word < 40; word++) {
			feature += 1 + below(word < 8 ? 20 : features / 18)
			line = line " " feature ":1"
			score += feature % 7 - 3
		}
		print (score > 0 ? "1" : "-1") line
	}' samples="$(size 36000)" features="$(size 2000000)" >samples
	truncate -s "$(size 96)M" old-file
}

load() {
	read_and_leave "$INPUTS/old-file"
	launch "$INPUTS/samples" liblinear-train -q -v "$(($(work 3) + 1))" "$INPUTS/samples"
}

run() { wait $!; }

finish() { cat output; }
