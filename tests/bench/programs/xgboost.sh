# SPDX-License-Identifier: GPL-2.0
# shellcheck shell=bash
# XGBoost grows deep regression trees from histograms.

generate() {
	draw 'for (sample = 0; sample < samples; sample++) {
		line = ""; label = 0
		for (feature = 0; feature < 40; feature++) {
			value = below(250)
			line = line "," value
			label += feature % 2 ? value % (feature + 50) : value * last / 250
			last = value
		}
		print int(label) line
	}' samples="$(size 25000)" >samples.csv
	cat >train.conf <<-END
		data = "$INPUTS/samples.csv?format=csv&label_column=0"
		objective = reg:squarederror
		tree_method = hist
		max_depth = 8
		nthread = 1
		eval_train = 1
		num_round = $(($(work 6) + 1))
		model_out = NONE
	END
}

load() {
	converse xgboost "$INPUTS/train.conf"
	relay '*[[]0]*train-rmse*'
	last="*[[]$(work 6)]*train-rmse*"
}

run() { relay "$last" >errors; }

finish() { grep -o 'train-rmse.*' errors; }
