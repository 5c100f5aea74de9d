# SPDX-License-Identifier: GPL-2.0
# Builds $(OUT)/soak on the kselftests' library, for a guest with two sockets. run.sh calls this.

ROOT := ../../..
LIB := $(ROOT)/tests/kselftests/lib

$(OUT)/soak: $(wildcard *.[ch] $(LIB)/*.[ch]) $(ROOT)/src/uapi/memos.h
	@mkdir -p $(@D)
	$(CC) -O2 -g -std=gnu11 -D_GNU_SOURCE -pthread -Wall -Werror -static -DNVM_NODE=2 -I$(LIB) -I$(ROOT)/src/uapi \
		-isystem $(KDIR)/tools/testing/selftests -o $@ $(filter %.c,$^) -lm
