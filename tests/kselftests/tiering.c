// SPDX-License-Identifier: GPL-2.0
// guest: --fast 256M --slow 256M
/* The loop's promises, with the default settings unless a case says otherwise. */
#include <fcntl.h>
#include <sys/mman.h>

#include "memos_test.h"
#include "colours.h"

static void check_only_hot_pages_rise(struct workload *work)
{
	long start;

	workload_scatter(work, WRITE_HOT, work->pages / 8);
	workload_start(work);
	CHECK_OP(pages_on_node(0, work->base, work->pages, NVM_NODE), ==, work->pages);
	memos_load("");
	start = now_ms();
	add_target(getpid());
	wait_for_writes_on(work, DRAM_NODE);
	ksft_print_msg("95%% in DRAM after %ld ms\n", now_ms() - start);
	never_rest();
	wait_passes(4);
	CHECK_OP(percent_on(work, IDLE, NVM_NODE), ==, 100);
	WAIT_FOR_OP(counter("promoted_pages"), >=, count_on(work, WRITE_HOT, DRAM_NODE));
	WAIT_FOR_OP(counter("cpu_copied_pages"), >=, count_on(work, WRITE_HOT, DRAM_NODE));
	workload_verify(work);
}

CASE(write_hot_anonymous_pages_reach_dram_and_cold_ones_stay)
{
	check_only_hot_pages_rise(workload_new(32 * MIB_PAGES, NVM_NODE));
}

CASE(write_hot_shmem_pages_reach_dram_and_cold_ones_stay)
{
	long pages = 8 * MIB_PAGES;
	void *base = map_file(MUST(memfd_create("workload", 0)), pages);

	check_only_hot_pages_rise(workload_over(base, pages, NVM_NODE));
}

/* Room in DRAM for one set of this size, with the headroom, but not for two. */
#define SET_PAGES	(8 * MIB_PAGES)

static long headroom_pages(void)
{
	long dram_pages = read_field("/sys/devices/system/node/node0/meminfo", "MemTotal:") / 4;

	return dram_pages * knob("headroom_permille") / 1000;
}

static void load_with_room_for_one_set(void)
{
	memos_load("");
	fill_node(DRAM_NODE, SET_PAGES * 3 / 2 + headroom_pages());
}

/*
 * Waits for a whole window of passes in which next to none of the workload's pages
 * leave DRAM. A few may still enter, as the kernel and this program free memory there.
 * It takes several tries, since a busy host can stop the workload in mid-sweep for a pass.
 */
static void wait_until_still(struct workload *work)
{
	int *before = calloc(work->pages, sizeof(int)), *after = calloc(work->pages, sizeof(int));
	long entered, left, moved;

	never_rest();
	for (int tries = 0; tries < 10; tries++) {
		nodes_of_pages(0, work->base, work->pages, before);
		moved = moved_pages();
		wait_for_verdicts();
		moved = moved_pages() - moved;
		nodes_of_pages(0, work->base, work->pages, after);
		entered = 0;
		left = 0;
		for (long page = 0; page < work->pages; page++) {
			entered += before[page] != DRAM_NODE && after[page] == DRAM_NODE;
			left += before[page] == DRAM_NODE && after[page] != DRAM_NODE;
		}
		/* The counters also see round trips, and this program's own stack and heap. */
		if (left <= SET_PAGES / 200 && entered <= SET_PAGES / 100 && moved <= SET_PAGES / 50)
			return;
	}
	FAIL("in the tenth window %ld pages entered DRAM, and %ld left", entered, left);
}

CASE(write_hot_pages_get_the_room_before_read_hot_ones)
{
	struct workload *work;

	load_with_room_for_one_set();
	work = workload_new(4 * SET_PAGES, NVM_NODE);
	workload_scatter(work, READ_HOT, 2 * SET_PAGES);
	workload_scatter(work, WRITE_HOT, SET_PAGES);
	workload_start(work);
	add_target(getpid());
	wait_for_writes_on(work, DRAM_NODE);
	wait_until_still(work);
	CHECK_OP(percent_on(work, WRITE_HOT, DRAM_NODE), >=, 95);
	/* Else the room was never short, and the case has shown nothing. */
	CHECK_OP(percent_on(work, READ_HOT, NVM_NODE), >=, 10);
	workload_verify(work);
}

static bool dram_is_full(void)
{
	return activity_is("no_gain") || activity_is("no_room");
}

static void check_writers_evict_readers(void)
{
	struct workload *readers, *writers;
	long read_in_dram;

	load_with_room_for_one_set();
	readers = workload_new(2 * SET_PAGES, NVM_NODE);
	writers = workload_new(SET_PAGES, NVM_NODE);
	workload_assign(readers, READ_HOT, 0, readers->pages);
	workload_start(readers);
	add_target(getpid());
	WAIT_FOR_OP(count_on(readers, READ_HOT, DRAM_NODE), >=, SET_PAGES);
	/* A round in which a stray page moves says so instead. */
	never_rest();
	WAIT_FOR(dram_is_full());
	read_in_dram = count_on(readers, READ_HOT, DRAM_NODE);

	workload_assign(writers, WRITE_HOT, 0, writers->pages);
	workload_start(writers);
	wait_for_writes_on(writers, DRAM_NODE);
	CHECK_OP(count_on(readers, READ_HOT, DRAM_NODE), <, read_in_dram);
	workload_verify(readers);
	workload_verify(writers);
}

CASE(write_hot_pages_evict_read_hot_ones_from_a_full_dram)
{
	check_writers_evict_readers();
}

/* The process that fills DRAM is a fork and no target, so it holds these idle pages there. */
CASE(idle_pages_that_cannot_leave_dram_do_not_block_promotion)
{
	struct workload *held = workload_new(2 * SET_PAGES, DRAM_NODE);

	check_writers_evict_readers();
	CHECK_OP(percent_on(held, IDLE, DRAM_NODE), ==, 100);
}

CASE(placement_follows_a_hot_set_that_moves)
{
	struct workload *work;

	load_with_room_for_one_set();
	work = workload_new(3 * SET_PAGES, NVM_NODE);
	workload_start(work);
	add_target(getpid());
	for (int phase = 0; phase < 3; phase++) {
		for (long page = 0; page < work->pages; page++)
			workload_assign(work, page % 3 == phase ? WRITE_HOT : IDLE, page, 1);
		wait_for_writes_on(work, DRAM_NODE);
	}
	CHECK_OP(percent_on(work, IDLE, NVM_NODE), >=, 50);
	CHECK_OP(counter("demoted_pages"), >=, SET_PAGES);
	workload_verify(work);
}

/* Allocates, writes and frees twice a set, and returns the share that was in DRAM. */
static long churn_percent_in_dram(void)
{
	long pages = 2 * SET_PAGES, in_dram;
	void *base = map_anonymous(pages);

	memset(base, 1, pages * PAGE);
	in_dram = pages_on_node(0, base, pages, DRAM_NODE);
	sleep_ms(50);
	MUST(munmap(base, pages * PAGE));
	return 100 * in_dram / pages;
}

CASE(cold_pages_make_room_for_short_lived_ones)
{
	struct workload *cold;

	fill_node(DRAM_NODE, 4 * SET_PAGES);
	cold = workload_new(5 * SET_PAGES, -1);
	CHECK_OP(churn_percent_in_dram(), <, 50);
	memos_load("");
	set_knob("idle_demote_ms", 0);
	/* The headroom alone is too little. */
	CHECK_OP(headroom_pages(), <, SET_PAGES);
	add_target(getpid());
	WAIT_FOR_OP(churn_percent_in_dram(), >=, 90);
	workload_verify(cold);
}

/* Equal pages on both sides of a full DRAM are the ones that could bounce. */
CASE(a_stable_hot_set_larger_than_dram_causes_no_further_migration)
{
	struct workload *work;

	load_with_room_for_one_set();
	work = workload_new(4 * SET_PAGES, NVM_NODE);
	workload_scatter(work, WRITE_HOT, 3 * SET_PAGES);
	workload_start(work);
	add_target(getpid());
	WAIT_FOR_OP(count_on(work, WRITE_HOT, DRAM_NODE), >=, SET_PAGES);
	wait_until_still(work);
	CHECK_OP(percent_on(work, WRITE_HOT, NVM_NODE), >=, 5);
	WAIT_FOR(dram_is_full());
	workload_verify(work);
}

#define NUMA_BALANCING	"/proc/sys/kernel/numa_balancing"
#define BALANCER	"/sys/kernel/debug/sched/numa_balancing/"

CASE(field_11_numa_balancing_draws_a_warning)
{
	kernel_log();
	memos_load("");
	CHECK_OP(gauge("numa_balancing"), ==, 0);
	CHECK(!strstr(kernel_log(), "balancing"));
	memos_unload();
	set_for_case(NUMA_BALANCING, "1");
	memos_load("");
	add_target(getpid());
	wait_passes(1);
	CHECK_OP(gauge("numa_balancing"), ==, 1);
	CHECK_TEXT(kernel_log(), "balancing");
	CHECK_TEXT(shell("memosctl status"), "balancing");
}

/* The balancer scans in a task's own CPU time, so this spins between the touches. */
static long touch_for_hint_faults(struct workload *work)
{
	long faults = vmstat("numa_hint_faults"), until = now_ms() + 300;

	while (now_ms() < until)
		;
	for (long page = 0; page < work->pages; page++)
		__atomic_load_n((char *)work->base + page * PAGE, __ATOMIC_RELAXED);
	return vmstat("numa_hint_faults") - faults;
}

/* Pages that are touched now and then: memos sends them out, and the balancer wants them in. */
CASE(field_11_numa_balancing_causes_no_endless_bouncing)
{
	struct workload *work = workload_new(4 * MIB_PAGES, DRAM_NODE);
	long pulled_in = vmstat("numa_pages_migrated");

	set_for_case(BALANCER "scan_delay_ms", "10");
	set_for_case(BALANCER "scan_period_min_ms", "20");
	set_for_case(BALANCER "scan_period_max_ms", "20");
	memos_load("");
	never_rest();
	set_knob("idle_demote_ms", 200);
	set_knob("slow_read_ns", 0);
	add_target(getpid());
	WAIT_FOR_OP(percent_on(work, IDLE, NVM_NODE), ==, 100);
	set_for_case(NUMA_BALANCING, "1");
	for (int round = 0; round < 3; round++)
		WAIT_FOR_OP(touch_for_hint_faults(work), >=, work->pages / 2);
	CHECK_OP(vmstat("numa_pages_migrated") - pulled_in, <, work->pages / 10);
	CHECK_OP(percent_on(work, IDLE, NVM_NODE), >=, 95);

	/* Left to itself, the balancer does pull them in. */
	memos_unload();
	WAIT_FOR(touch_for_hint_faults(work) && percent_on(work, IDLE, DRAM_NODE) >= 50);
	workload_verify(work);
}

/* Wakes kcompactd, and returns the pages that it has looked at in the runs that have ended. */
static long wake_kcompactd(void)
{
	write_text(PROACTIVE_COMPACTION, "100");
	return vmstat("compact_daemon_migrate_scanned");
}

CASE(background_compaction_does_not_wear_nvm_with_managed_pages)
{
	/* Most of the node, so that some lie at the end from which compaction takes pages. */
	long pages = 160 * MIB_PAGES, hole = 64, scanned;
	void *base = map_anonymous(pages);
	uint64_t *frames;

	defer_write(PROACTIVE_COMPACTION, "0");
	set_range_policy(base, pages, MPOL_BIND, NODE(NVM_NODE));
	MUST(madvise(base, pages * PAGE, MADV_POPULATE_WRITE));
	for (long page = 0; page < pages; page += 2 * hole)
		MUST(madvise(base + page * PAGE, hole * PAGE, MADV_DONTNEED));
	memos_load("");
	never_rest();
	add_target(getpid());
	wait_passes(2);
	frames = frames_of(0, base, pages);
	scanned = wake_kcompactd();
	WAIT_FOR_OP(wake_kcompactd() - scanned, >=, 4 * pages);
	CHECK_OP(pages_off_their_frames(base, pages, frames), ==, 0);
	set_knob("migrate_enabled", 0);
	WAIT_FOR(wake_kcompactd() && pages_off_their_frames(base, pages, frames) > 0);
}

/* The MMU never walks to these pages, so their table's own accessed bit stays clear. */
CASE(pages_that_the_kernel_fills_into_a_sampled_table_are_managed)
{
	char *base = map_anonymous(HUGE_PAGES);

	memos_load("");
	never_rest();
	set_knob("idle_demote_ms", 200);
	base[0] = 1;
	add_target(getpid());
	WAIT_FOR_OP(node_of_page(0, base), ==, NVM_NODE);
	MUST(madvise(base + PAGE, (HUGE_PAGES - 1) * PAGE, MADV_POPULATE_WRITE));
	WAIT_FOR_OP(pages_on_node(0, base, HUGE_PAGES, NVM_NODE), ==, HUGE_PAGES);
}

CASE(idle_pages_leave_dram_after_idle_demote_ms)
{
	struct workload *work = start_scattered_writer(DRAM_NODE);

	memos_load("");
	never_rest();
	set_knob("idle_demote_ms", 0);
	add_target(getpid());
	wait_for_verdicts();
	CHECK_OP(percent_on(work, IDLE, DRAM_NODE), ==, 100);
	set_knob("idle_demote_ms", 500);
	WAIT_FOR_OP(percent_on(work, IDLE, NVM_NODE), >=, 95);
	wait_for_writes_on(work, DRAM_NODE);
	workload_verify(work);
}

/* A slow machine only moves less, so this upper bound holds under any load. */
CASE(the_rate_limit_bounds_what_moves)
{
	struct workload *work = workload_new(16 * MIB_PAGES, NVM_NODE);
	long start, moved, burst_ms = 1000;

	workload_assign(work, WRITE_HOT, 0, work->pages);
	workload_start(work);
	start = now_ms();
	memos_load("");
	set_knob("rate_limit_mib_per_s", 1);
	add_target(getpid());
	do {
		sleep_ms(100);
		moved = count_on(work, WRITE_HOT, DRAM_NODE);
		CHECK_OP(moved, <=, (now_ms() - start + burst_ms) * MIB_PAGES / 1000);
		CHECK_OP(now_ms() - start, <, PATIENCE_MS);
	} while (moved < 2 * MIB_PAGES);
	CHECK_OP(counter("skipped_rate_limit_pages"), >, 0);
	WAIT_FOR(activity_is("rate_limited"));
	set_knob("rate_limit_mib_per_s", 0);
	wait_for_writes_on(work, DRAM_NODE);
}
