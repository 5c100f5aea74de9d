# SPDX-License-Identifier: GPL-2.0
# Entry points only: Kbuild describes the module, and scripts/ does the work.

FLAVOUR ?= normal
export FLAVOUR

.DEFAULT_GOAL := $(if $(KDIR),module,build)
.PHONY: build setup kernel module tools demo deb deb-update test-packages bench bench-faults bench-migration bench-reads bench-scale quick test test-outside test-debian test-debian-13 test-secure-boot soak check-patch lint clean help
.NOTPARALLEL:

build: module tools ## the guest kernel, the modules and memosctl, in build/

setup: ## install the missing Debian packages, QEMU and bindgen
	@scripts/setup.sh

kernel: ## the guest kernel alone; prints the path of its tree
	@scripts/kernel.sh $(FLAVOUR)

module: ## the modules alone; with KDIR=DIR, ./memos.ko for that kernel
	@scripts/module.sh $(if $(KDIR),--kdir "$(KDIR)",$(FLAVOUR))

tools: $(if $(KDIR),,setup) ## memosctl alone
	@scripts/tools.sh $(FLAVOUR)

demo: build ## tier a Redis server on a modelled Optane module
	@scripts/demo.sh

bench: build ## compare the tiering policies under the meter; ARGS=--help lists the options
	@tests/bench/run.sh $(ARGS)

bench-faults: module ## count the instructions of plain and coloured page faults
	@tests/microbench/faults.sh $(ARGS)

bench-migration: module ## compare page migration with move_pages(2)
	@tests/microbench/migration.sh

bench-reads: build ## count the instructions of a cached pread(2)
	@tests/microbench/reads.sh

bench-scale: module ## count instructions, IPIs and bytes up to 10 GiB and 1,000 processes
	@tests/scale/run.sh $(ARGS)

deb: ## Debian packages in build/deb/; with CONFIG=FILE, for a real host; SIGN_KEY= and SIGN_CERT= sign them
	@packaging/deb.sh $(if $(CONFIG),"$(CONFIG)")

deb-update: ## fetch the newest kernel source, and repeat the last make deb CONFIG=
	@packaging/update.sh

test-packages: setup ## install the packages into a Debian root, and boot it
	@for test in tests/packages/*.test.sh; do $$test || exit; done

test: ## host tests, build tests and the kselftests in the guest
	@scripts/test.sh

quick: build ## the policy's host tests and one guest's, for the edit loop
	@cargo test --quiet --package memos-host-tests && tests/kselftests/run.sh tiering sampling

test-outside: build ## Linux's mm selftests and stress-ng, as targets whose pages keep moving
	@tests/stress/outside/run.sh $(ARGS)

test-debian: build ## follow docs/hosts.md on a Debian server, then test and soak that kernel
	@tests/debian/server.test.sh
	@$(MAKE) --no-print-directory build soak FLAVOUR=debian MINUTES=5 CYCLES=20
	@FLAVOUR=debian tests/kselftests/run.sh

test-debian-13: ## make demo in a bare Debian 13 root; ARGS= names other targets
	@tests/debian/bare-13.sh make $(or $(ARGS),demo)

test-secure-boot: ## sign a small kernel, and boot it with a DKMS module under OVMF
	@tests/secure-boot/run.sh

soak: module ## stress everything at once; MINUTES=30 SEED=1 CYCLES=200
	@tests/stress/soak/run.sh

check-patch: ## apply the patches to the series' oldest and newest source; COMPILE=1 compiles too
	@scripts/check-patch.sh $(if $(COMPILE),--compile)

lint: ## rustfmt, clippy, checkpatch and shellcheck
	@scripts/lint.sh

clean: ## remove what was built here; cached kernels stay
	rm -rf build target memos.ko

help: ## this list
	@sed -nE 's/^([a-z-]+):.*## (.*)/  make \1\t\2/p' Makefile | expand -t 18
	@echo 'KERNEL=7.3 selects Linux 7.3 instead of 6.12, and build/7.3/.'
	@echo 'FLAVOUR=debug selects the kernel with KASAN and lockdep, and build/debug/;'
	@echo "FLAVOUR=debian the one with Debian's own config, and build/debian/."
