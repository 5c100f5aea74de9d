// SPDX-License-Identifier: GPL-2.0
// guest: --fast 256M --slow 256M
/* The paper's policy, and the accounts of what moves have saved and cost. */
#include "memos_test.h"

CASE(the_papers_policy_keeps_only_written_pages_in_dram)
{
	struct workload *work = workload_new(8 * MIB_PAGES, NVM_NODE);
	struct workload *cold = workload_new(4 * MIB_PAGES, DRAM_NODE);

	workload_scatter(work, WRITE_HOT, MIB_PAGES);
	workload_scatter(work, READ_HOT, MIB_PAGES);
	workload_start(work);
	memos_load("");
	CHECK_TEXT(memos_read("policy"), "auto");
	memos_write("policy", "paper");
	never_rest();
	add_target(getpid());
	wait_for_writes_on(work, DRAM_NODE);
	WAIT_FOR_OP(percent_on(cold, IDLE, NVM_NODE), ==, 100);
	wait_for_verdicts();
	CHECK_OP(percent_on(work, READ_HOT, NVM_NODE), ==, 100);
	CHECK_OP(percent_on(work, IDLE, NVM_NODE), ==, 100);

	memos_write("policy", "auto");
	WAIT_FOR_OP(percent_on(work, READ_HOT, DRAM_NODE), >=, 95);
	workload_verify(work);
	workload_verify(cold);
}

/* Writes new pages on the slow tier in one pass only, and returns the most that were then in DRAM. */
static long percent_promoted_by_one_write(long wd_thr, long k_len)
{
	struct workload *work = workload_new(MIB_PAGES, NVM_NODE);
	long most = 0, percent;

	set_knob("migrate_enabled", 0);
	wait_passes(2);
	set_knob("wd_thr", wd_thr);
	set_knob("k_len", k_len);
	set_knob("migrate_enabled", 1);
	wait_passes(0);
	for (long page = 0; page < work->pages; page++)
		workload_write_page(work, page);
	for (int pass = 0; pass < 4; pass++) {
		wait_passes(0);
		percent = percent_on(work, IDLE, DRAM_NODE);
		most = percent > most ? percent : most;
	}
	return most;
}

CASE(wd_thr_and_k_len_change_what_the_papers_policy_moves)
{
	memos_load("");
	memos_write("policy", "paper");
	never_rest();
	set_knob("sample_interval_ms", 200);
	add_target(getpid());
	CHECK_OP(percent_promoted_by_one_write(4, 3), ==, 0);
	CHECK_OP(percent_promoted_by_one_write(1, 3), >=, 95);
	CHECK_OP(percent_promoted_by_one_write(4, 1), >=, 95);
}

static long both_tenants(const char *name)
{
	return tenant_line("/gaining", name) + tenant_line("/placed", name);
}

CASE(each_tenant_is_told_what_its_moves_have_saved_and_cost)
{
	struct workload *gaining = spawn_scattered_writer(NVM_NODE);
	struct workload *placed = spawn_scattered_writer(DRAM_NODE);

	memos_load("");
	set_knob("migrate_enabled", 0);
	manage_in_cgroup("/gaining", gaining->pid);
	manage_in_cgroup("/placed", placed->pid);
	WAIT_FOR_OP(tenant_line("/gaining", "cpu_us"), >, 0);
	WAIT_FOR_OP(tenant_line("/placed", "cpu_us"), >, 0);
	CHECK_OP(counter("saved_stall_us") + counter("saved_write_bytes"), ==, 0);

	set_knob("migrate_enabled", 1);
	wait_for_writes_on(gaining, DRAM_NODE);
	WAIT_FOR_OP(tenant_line("/gaining", "saved_stall_us"), >, tenant_line("/gaining", "cpu_us"));
	/* Its pages are as hot, but memos did not put them in DRAM. */
	CHECK_OP(tenant_line("/placed", "saved_stall_us"), <=,
		 tenant_line("/gaining", "saved_stall_us") / 20);

	/* Pages that a ceiling demotes are copied, and go on to stall and to write. */
	memos_write("targets/limit_cgroup", "ceiling=0 /placed");
	WAIT_FOR_OP(tenant_line("/placed", "added_stall_us"), >, 0);
	WAIT_FOR_OP(tenant_line("/placed", "added_write_bytes"), >,
		    2 * PAGE * tenant_line("/placed", "demoted_pages"));

	set_knob("enabled", 0);
	WAIT_FOR(activity_is("disabled"));
	WAIT_FOR_OP(both_tenants("saved_stall_us"), ==, counter("saved_stall_us"));
	WAIT_FOR_OP(both_tenants("added_stall_us"), ==, counter("added_stall_us"));
	WAIT_FOR_OP(both_tenants("saved_write_bytes"), ==, counter("saved_write_bytes"));
	WAIT_FOR_OP(both_tenants("added_write_bytes"), ==, counter("added_write_bytes"));
	CHECK_OP(both_tenants("cpu_us"), <=, counter("sample_cpu_us") + counter("migrate_cpu_us"));
	CHECK_OP(tenant_line("/placed", "age_ms"), <, gauge("age_ms"));
	CHECK_TEXT(shell("memosctl status --format prometheus"),
		   format("memos_tenant_saved_write_bytes_total{cgroup=\"/gaining\"} %ld\n",
			  tenant_line("/gaining", "saved_write_bytes")));
}
