// SPDX-License-Identifier: GPL-2.0
// guest: --fast 256M --slow 256M --nested --flavour debug
/* Memory that only a KVM guest writes. */
#include <sys/ioctl.h>

#include "migration.h"
#include "vm.h"

/* Returns how many of the hot pages are in DRAM afterwards. */
static long sweep(struct vm *vm)
{
	vm_sweep(vm);
	return pages_on_node(0, vm->data, VM_HOT_PAGES, DRAM_NODE);
}

CASE(field_22_pages_that_a_guest_writes_are_promoted_and_stay)
{
	struct vm vm = vm_boot(0);
	void *idle = vm.data + VM_HOT_PAGES * PAGE;

	memos_load("");
	never_rest();
	add_target(getpid());
	WAIT_FOR_OP(sweep(&vm), ==, VM_HOT_PAGES);
	CHECK_OP(pages_on_node(0, idle, VM_HOT_PAGES, NVM_NODE), ==, VM_HOT_PAGES);
	move_now(move_request(idle, VM_HOT_PAGES, MEMOS_CHANNEL_DRAM, MEMOS_ENGINE_CPU));
	set_knob("idle_demote_ms", 2000);
	WAIT_FOR(sweep(&vm) >= 0 && pages_on_node(0, idle, VM_HOT_PAGES, NVM_NODE) == VM_HOT_PAGES);
	CHECK_OP(sweep(&vm), ==, VM_HOT_PAGES);
	vm_verify(&vm);
}

CASE(the_dirty_log_stays_whole_while_pages_are_sampled_and_moved)
{
	struct vm vm = vm_boot(KVM_MEM_LOG_DIRTY_PAGES);
	uint64_t dirty[VM_PAGES / 64];
	struct kvm_dirty_log log = { .slot = 1, .dirty_bitmap = dirty };

	memos_load_with_dma("");
	never_rest();
	add_target(getpid());
	for (int turn = 0; turn < 12; turn++) {
		vm_sweep(&vm);
		if (turn % 2)
			wait_passes(0);
		move_now(move_request(vm.data, VM_PAGES, turn / 2 % 2, turn % 3));
		MUST(ioctl(vm.fd, KVM_GET_DIRTY_LOG, &log));
		for (int word = 0; word < VM_HOT_PAGES / 64; word++)
			CHECK_OP(dirty[word], ==, ~0UL);
	}
	vm_verify(&vm);
}
