// SPDX-License-Identifier: GPL-2.0
// guest optane: --fast 256M --slow 256M
// guest cxl: --fast 256M --slow 256M --volatile
//	--fast-figures 114,18000,18000 --slow-figures 271,7500,7500
// guest no_figures: --fast 256M --slow 256M --one-tier --volatile
/* The prices come from the firmware, unless a knob or a preset gives others. */
#include "memos_test.h"

static void check_prices(long read_ns, long write_ns)
{
	CHECK_OP(knob("slow_read_ns"), ==, read_ns);
	CHECK_OP(knob("slow_write_ns"), ==, write_ns);
}

CASE_ON(optane, persistent_memory_is_priced_with_its_wear)
{
	memos_load("");
	check_prices(204, 250);
	CHECK_OP(gauge("firmware_prices"), ==, 1);
	CHECK_OP(gauge("slow_persistent"), ==, 1);
}

CASE_ON(cxl, volatile_memory_is_priced_by_its_speed_alone)
{
	memos_load("");
	check_prices(157, 5);
	CHECK_OP(gauge("slow_persistent"), ==, 0);
	CHECK_TEXT(shell("memosctl doctor"), "by the firmware's figures for volatile memory");
}

CASE_ON(cxl, a_knob_or_a_preset_overrides_the_machine_until_it_is_handed_back)
{
	memos_load("");
	set_knob("slow_write_ns", 40);
	check_prices(157, 40);
	CHECK_OP(gauge("read_price_set"), ==, 0);
	CHECK_OP(gauge("write_price_set"), ==, 1);
	memos_write("slow_write_ns", "auto\n");
	check_prices(157, 5);
	CHECK_OP(memos_try_write("slow_write_ns", "automatic"), ==, EINVAL);
	CHECK_OP(memos_try_write("wd_thr", "auto"), ==, EINVAL);
	CHECK_OP(gauge("write_price_set"), ==, 0);

	shell("memosctl preset optane");
	check_prices(204, 250);
	shell("memosctl preset default");
	check_prices(157, 5);
}

/* Has the loop move several batches, and returns move_ns after that round. */
static long price_after_moves(void)
{
	struct workload *work = workload_new(16 * MIB_PAGES, NVM_NODE);

	workload_assign(work, WRITE_HOT, 0, work->pages);
	workload_start(work);
	wait_for_writes_on(work, DRAM_NODE);
	wait_passes(0);
	workload_verify(work);
	return knob("move_ns");
}

CASE_ON(optane, the_price_of_a_move_is_measured_unless_it_is_written)
{
	long at_load;

	memos_load("");
	at_load = knob("move_ns");
	set_knob("move_ns", 7000);
	CHECK_OP(gauge("move_price_set"), ==, 1);
	add_target(getpid());
	CHECK_OP(price_after_moves(), ==, 7000);
	memos_write("move_ns", "auto\n");
	CHECK_OP(gauge("move_price_set"), ==, 0);
	CHECK_OP(price_after_moves(), !=, 7000);
	CHECK_OP(knob("move_ns"), !=, at_load);
	ksft_print_msg("a move takes %ld ns\n", knob("move_ns"));
}

CASE_ON(no_figures, without_figures_the_default_holds_and_doctor_says_so)
{
	memos_load("slow_nodes=1");
	check_prices(204, 250);
	CHECK_OP(gauge("firmware_prices"), ==, 0);
	CHECK_TEXT(shell("memosctl doctor"), "The firmware gives no figures");
}
