#!/bin/bash
# SPDX-License-Identifier: GPL-2.0
# Build the benchmark and run it, after `make build`. See --help and docs/benchmark.md.
set -euo pipefail
# shellcheck source=scripts/lib.sh
. "$(dirname "$0")/../../scripts/lib.sh"

cd "$ROOT"
mapfile -t packages < <(grep -v '^#' tests/bench/programs/packages.txt)
scripts/setup.sh "${packages[@]}"
qemu/meter/build.sh memos-workload memos-bench
guest_build=$(realpath --relative-to=. "$(build_dir normal)")
exec build/memos-bench --cache "$CACHE/bench" --guest-build "$guest_build" "$@"
