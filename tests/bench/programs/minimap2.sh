# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# minimap2 loads the index of a genome, and aligns long, noisy reads to it.

generate() {
	draw 'split("A C G T", base)
	for (word = 0; word < 4096; word++)
		for (digit = 1; digit < 4096; digit *= 4) words[word] = words[word] base[1 + int(word / digit) % 4]
	print ">genome" >"genome.fasta"
	for (row = 0; row < rows; row++) {
		for (word = 0; word < 100; word++) genome[row] = genome[row] words[below(4096)]
		print genome[row] >"genome.fasta"
	}
	for (read = 0; read < reads; read++) {
		print ">read" read
		first = below(rows - 20)
		for (row = first + 4 + below(16); first < row; first++) {
			line = ""
			for (at = 1; at <= 600; at += 20)
				line = line substr(genome[first], at, 18 + below(3)) base[1 + below(4)]
			print line
		}
	}' rows="$(size 20000)" reads="$(work 150)" >reads.fasta
	minimap2 -v 1 -t 1 -d genome.mmi genome.fasta
	rm genome.fasta
}

load() {
	launch "$INPUTS/reads.fasta" minimap2 -v 1 -t 1 -c -K 100k "$INPUTS"/{genome.mmi,reads.fasta}
}

run() { wait $!; }

finish() { cat output; }
