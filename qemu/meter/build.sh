#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Usage: qemu/meter/build.sh [PACKAGE...]
# Build the meter, the replay and any further programs of the workspace, into build/.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../../scripts/lib.sh"

cd "$ROOT"
forget_outer_make
# With memosctl in the list, shared crates keep the features that `make build` gave them.
packages=(memosctl memos-meter memos-meter-plugin memos-replay "$@")
cargo build --quiet --release "${packages[@]/#/--package=}"
mkdir -p build
for file in libmemos_meter_plugin.so memos-meter memos-replay "$@"; do
	replace_file "${CARGO_TARGET_DIR:-target}/release/$file" "build/$file"
done
