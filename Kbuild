# SPDX-License-Identifier: GPL-2.0

# `make clean` reads this file without the kernel's configuration.
ifdef CONFIG_MODULES
ifndef CONFIG_MEMOS_HOOKS
$(error this kernel lacks CONFIG_MEMOS_HOOKS: apply patches/$(VERSION).$(PATCHLEVEL)/*.patch, enable it and rebuild the kernel)
endif
ifndef CONFIG_RUST
$(error this kernel lacks CONFIG_RUST: enable it and rebuild the kernel)
endif
endif

obj-m := memos.o
memos-y := src/memos_main.o src/sys/helpers.o

ccflags-y := -I$(src)/src/sys -I$(src)/src
rustflags-y := --remap-path-prefix=$(src)/= --cfg LINUX_$(VERSION)

bindgen-header := $(src)/src/sys/helpers.h
bindgen-parameters := $(src)/src/sys/bindgen_parameters
bindgen-user := $(obj)/src/memos_main.o
include $(src)/scripts/Kbuild.bindgen
