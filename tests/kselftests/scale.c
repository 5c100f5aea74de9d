// SPDX-License-Identifier: GPL-2.0
// guest: --fast 256M --slow 3G
// guest sockets: --fast 256M --fast 256M --slow 256M
/* Sizes and shapes at which fixed limits and machine-wide work would show. */
#include <sys/mman.h>

#include "memos_test.h"

static void *populated_shmem(long pages)
{
	void *base = map_file(MUST(memfd_create("pool", 0)), pages);

	set_thread_policy(MPOL_BIND, NODE(NVM_NODE));
	MUST(madvise(base, pages * PAGE, MADV_POPULATE_WRITE));
	set_thread_policy(MPOL_DEFAULT, 0);
	return base;
}

struct pool {
	void *base;
	long pages;
	bool mapped;
};

static void map_and_rest(void *argument)
{
	struct pool *pool = argument;

	MUST(madvise(pool->base, pool->pages * PAGE, MADV_POPULATE_READ));
	__atomic_store_n(&pool->mapped, true, __ATOMIC_RELEASE);
	stay_idle(NULL);
}

CASE(field_26_shared_memory_beyond_2_gib_gets_its_verdicts)
{
	struct pool *pool = shared_memory(sizeof(*pool));
	struct workload *work;
	pid_t other;

	pool->pages = 2304 * MIB_PAGES;
	pool->base = populated_shmem(pool->pages);
	other = spawn(map_and_rest, pool);
	WAIT_FOR(__atomic_load_n(&pool->mapped, __ATOMIC_ACQUIRE));
	work = workload_over(pool->base + (pool->pages - 4 * MIB_PAGES) * PAGE, 4 * MIB_PAGES, -1);
	workload_assign(work, WRITE_HOT, 0, work->pages);
	workload_start(work);
	memos_load("");
	add_target(other);
	add_target(getpid());
	WAIT_FOR_OP(percent_on(work, WRITE_HOT, DRAM_NODE), ==, 100);
	workload_verify(work);
}

static long shootdowns(void)
{
	char *counts = strstr(read_text("/proc/interrupts"), "TLB:") + strlen("TLB:");
	long first = strtol(counts, &counts, 10);

	return first + atol(counts);
}

/* Never sleeps, so its CPU always has to be told of a flush. */
static void *write_each_table(void *argument)
{
	struct pool *pool = argument;

	run_on_cpu(1);
	for (long page = 0;; page = (page + HUGE_PAGES) % pool->pages)
		__atomic_add_fetch((long *)(pool->base + page * PAGE), 1, __ATOMIC_RELAXED);
	return NULL;
}

CASE(field_29_sampling_shmem_takes_few_shootdowns)
{
	struct pool pool = { .pages = 128 * MIB_PAGES };
	long samples, before;
	pthread_t thread;

	pool.base = populated_shmem(pool.pages);
	CHECK_OP(pthread_create(&thread, NULL, write_each_table, &pool), ==, 0);
	memos_load("");
	shell(format("taskset -p 1 %d", kmemosd_pid()));
	never_rest();
	set_knob("migrate_enabled", 0);
	add_target(getpid());
	wait_passes(2);
	samples = counter("samples");
	before = shootdowns();
	wait_passes(5);
	CHECK_OP(gauge("slow_hot_wd_pages"), >=, pool.pages / HUGE_PAGES);
	CHECK_OP((shootdowns() - before) / (counter("samples") - samples), <=, 8);
}

CASE_ON(sockets, field_28_a_busy_socket_does_not_take_the_whole_budget)
{
	struct workload *small, *large;

	run_on_cpu(1);
	small = spawn_scattered_writer(2);
	run_on_cpu(0);
	large = workload_new(64 * MIB_PAGES, 0);
	memos_load("");
	set_knob("rate_limit_mib_per_s", 1);
	set_knob("idle_demote_ms", 100);
	never_rest();
	add_target(getpid());
	WAIT_FOR(activity_is("rate_limited"));
	add_target(small->pid);
	wait_for_writes_on(small, 1);
	CHECK_OP(percent_on(large, IDLE, 0), >=, 10);
}
