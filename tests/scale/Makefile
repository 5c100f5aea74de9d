# SPDX-License-Identifier: GPL-2.0
# Builds $(OUT)/scale on the kselftests' library. run.sh calls this.

ROOT := ../..
LIB := $(ROOT)/tests/kselftests/lib

$(OUT)/scale: $(wildcard *.[ch] $(LIB)/*.[ch]) $(ROOT)/src/uapi/memos.h
	@mkdir -p $(@D)
	$(CC) -O2 -g -std=gnu11 -D_GNU_SOURCE -pthread -Wall -Werror -static -I$(LIB) -I$(ROOT)/src/uapi \
		-isystem $(KDIR)/tools/testing/selftests -o $@ $(filter %.c,$^) -lm
