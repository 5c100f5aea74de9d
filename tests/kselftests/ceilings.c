// SPDX-License-Identifier: GPL-2.0
// guest: --fast 384M --slow 256M --disk 64M
/* A ceiling holds from a page's birth, whatever the tenant does. A limit that cannot hold is named. */
#include <fcntl.h>
#include <linux/mman.h>
#include <sys/mman.h>
#include <sys/syscall.h>

#include "migration.h"
#include "tenants.h"

#define CAPPED		"/capped"
#define CEILING		(16 * MIB_PAGES)
#define NEAR_CEILING	(CEILING * 11 / 10)
#define LARGE		(3 * CEILING)

static void cap(void)
{
	set_limits(CAPPED, "ceiling=16M");
	wait_passes(1);
}

static void enter_capped(void)
{
	memos_load("");
	manage_in_cgroup(CAPPED, getpid());
	cap();
}

/* So that only births and frees can keep the ceiling. */
static void stop_passes(void)
{
	set_knob("sample_interval_ms", 60000);
	WAIT_FOR_OP(gauge("view_age_ms"), >=, 300);
}

static void *populate(void *base, long pages)
{
	MUST(madvise(base, pages * PAGE, MADV_POPULATE_WRITE));
	return base;
}

static void *new_pages(long pages)
{
	return populate(map_anonymous(pages), pages);
}

static void grow_by_base_pages(void)
{
	new_pages(LARGE);
}

static void grow_by_huge_pages(void)
{
	void *base = map_anonymous(LARGE);

	MUST(madvise(base, LARGE * PAGE, MADV_HUGEPAGE));
	CHECK_OP(pages_in_large_folios(populate(base, LARGE), LARGE), >=, LARGE * 9 / 10);
}

static void grow_by_tmpfs(void)
{
	cache_file(CAPPED, "/dev/shm", LARGE, -1);
}

static void grow_by_reading(void)
{
	cache_file(CAPPED, DISK_DIR, LARGE, -1);
}

static void check_births_keep_the_ceiling(void (*grow)(void))
{
	long copies;

	enter_capped();
	copies = vmstat("pgmigrate_success");
	grow();
	CHECK_OP(charged_on(CAPPED, DRAM_NODE), <=, NEAR_CEILING);
	CHECK_OP(charged_on(CAPPED, DRAM_NODE), >=, CEILING * 3 / 4);
	CHECK_OP(charged_on(CAPPED, NVM_NODE), >=, LARGE - NEAR_CEILING);
	never_rest();
	wait_passes(4);
	CHECK_OP(charged_on(CAPPED, DRAM_NODE), <=, NEAR_CEILING);
	CHECK_OP(vmstat("pgmigrate_success") - copies, <=, LARGE / 20);
	CHECK(tenant_says(CAPPED, "ceiling_cause met"));
}

CASE(field_45_base_pages_above_a_ceiling_are_born_slow)
{
	check_births_keep_the_ceiling(grow_by_base_pages);
}

CASE(field_45_huge_pages_above_a_ceiling_are_born_slow)
{
	set_for_case(THP_ENABLED, "madvise");
	check_births_keep_the_ceiling(grow_by_huge_pages);
}

CASE(field_45_tmpfs_pages_above_a_ceiling_are_born_slow)
{
	check_births_keep_the_ceiling(grow_by_tmpfs);
}

CASE(field_45_file_pages_above_a_ceiling_are_born_slow)
{
	disk_mount_fresh_ext4();
	check_births_keep_the_ceiling(grow_by_reading);
}

CASE(field_45_nested_ceilings_hold_at_birth)
{
	const char *tight = CAPPED "/tight", *loose = CAPPED "/loose";
	void *inner, *outer;

	memos_load("");
	cgroup_create(CAPPED);
	memos_write("targets/add_cgroup", CAPPED);
	manage_in_cgroup(loose, getpid());
	manage_in_cgroup(tight, getpid());
	set_limits(tight, "ceiling=8M");
	cap();
	stop_passes();
	inner = new_pages(CEILING);
	CHECK_OP(pages_on_node(0, inner, CEILING, DRAM_NODE), <=, CEILING / 2);
	CHECK_OP(pages_on_node(0, inner, CEILING, DRAM_NODE), >=, CEILING / 4);

	/* Its sibling has no ceiling of its own, and gets what their parent has left. */
	cgroup_enter(loose, getpid());
	CHECK(is_target(getpid()));
	outer = new_pages(CEILING);
	CHECK_OP(pages_on_node(0, outer, CEILING, DRAM_NODE), >=, CEILING / 4);
	CHECK_OP(pages_on_node(0, inner, CEILING, DRAM_NODE) + pages_on_node(0, outer, CEILING, DRAM_NODE),
		 <=, CEILING);
}

static void fill_and_exit(void *unused)
{
	new_pages(LARGE);
}

static void check_has_room(bool has_room)
{
	void *base = new_pages(CEILING / 2);
	long in_dram = pages_on_node(0, base, CEILING / 2, DRAM_NODE);

	if (has_room)
		CHECK_OP(in_dram, ==, CEILING / 2);
	else
		CHECK_OP(in_dram, <=, CEILING / 20);
	MUST(munmap(base, CEILING / 2 * PAGE));
}

CASE(field_45_what_a_tenant_frees_is_room_again)
{
	struct cached_file *file;
	void *base;

	enter_capped();
	stop_passes();
	base = new_pages(LARGE);
	check_has_room(false);
	MUST(madvise(base, LARGE * PAGE, MADV_DONTNEED));
	check_has_room(true);

	file = cache_file(CAPPED, "/dev/shm", LARGE, -1);
	check_has_room(false);
	MUST(ftruncate(file->fd, 0));
	check_has_room(true);

	join(spawn(fill_and_exit, NULL));
	check_has_room(true);
	/* No more was given back than had been taken. */
	CHECK_OP(pages_on_node(0, new_pages(LARGE), LARGE, DRAM_NODE), <=, CEILING);
}

CASE(field_45_pages_that_are_populated_and_never_touched_keep_counting)
{
	void *base = map_anonymous(LARGE);

	enter_capped();
	never_rest();
	/* That leaves empty page tables, which passes learn to skip. */
	MUST(madvise(populate(base, LARGE), LARGE * PAGE, MADV_DONTNEED));
	wait_for_verdicts();
	for (long first = 0; first < LARGE; first += CEILING) {
		populate(base + first * PAGE, CEILING);
		wait_passes(3);
	}
	CHECK_OP(pages_on_node(0, base, LARGE, DRAM_NODE), <=, NEAR_CEILING);
	CHECK_OP(pages_on_node(0, base, LARGE, DRAM_NODE), >=, CEILING / 2);
}

struct churn {
	long bursts, most_in_dram;
};

static void churn(void *argument)
{
	struct churn *seen = argument;
	void *base = map_anonymous(LARGE);

	cgroup_enter(CAPPED, getpid());
	wait_passes(1);
	for (;;) {
		long in_dram = pages_on_node(0, populate(base, LARGE), LARGE, DRAM_NODE);

		seen->most_in_dram = in_dram > seen->most_in_dram ? in_dram : seen->most_in_dram;
		MUST(madvise(base, LARGE * PAGE, MADV_DONTNEED));
		__atomic_add_fetch(&seen->bursts, 1, __ATOMIC_RELEASE);
	}
}

CASE(field_45_churn_at_a_ceiling_leaves_the_rate_limit_to_others)
{
	struct churn *seen = shared_memory(sizeof(*seen));
	struct workload *hot = spawn_hot_writer(CEILING / 2);
	long copies = vmstat("pgmigrate_success");

	memos_load("");
	set_knob("rate_limit_mib_per_s", 8);
	cgroup_create(CAPPED);
	memos_write("targets/add_cgroup", CAPPED);
	set_limits(CAPPED, "ceiling=16M");
	spawn(churn, seen);
	WAIT_FOR_OP(seen->bursts, >=, 2);
	manage_in_cgroup("/hot", hot->pid);
	WAIT_FOR_OP(percent_on(hot, WRITE_HOT, DRAM_NODE), ==, 100);
	WAIT_FOR_OP(seen->bursts, >=, 8);
	CHECK_OP(seen->most_in_dram, <=, NEAR_CEILING);
	CHECK_OP(seen->most_in_dram, >=, CEILING * 3 / 4);
	CHECK_OP(vmstat("pgmigrate_success") - copies - hot->pages, <=, seen->bursts * LARGE / 50);
}

CASE(field_47_a_ceiling_outranks_a_memory_policy)
{
	static const int modes[] = { MPOL_BIND, MPOL_INTERLEAVE, MPOL_PREFERRED };

	enter_capped();
	stop_passes();
	for (size_t i = 0; i < ARRAY_SIZE(modes); i++) {
		void *by_thread = map_anonymous(CEILING), *by_range = map_anonymous(CEILING);

		set_thread_policy(modes[i], NODE(DRAM_NODE));
		populate(by_thread, CEILING);
		set_thread_policy(MPOL_DEFAULT, 0);
		set_range_policy(by_range, CEILING, modes[i], NODE(DRAM_NODE));
		populate(by_range, CEILING);
		CHECK_OP(charged_on(CAPPED, DRAM_NODE), <=, NEAR_CEILING);
		CHECK_OP(pages_on_node(0, by_thread, CEILING, DRAM_NODE), >=, CEILING * 3 / 4);
		MUST(munmap(by_thread, CEILING * PAGE));
		MUST(munmap(by_range, CEILING * PAGE));
	}
}

/* These may fail, as they would if DRAM were full. */
static void pull_by_move_pages(void *base)
{
	static void *pages[LARGE];
	static int nodes[LARGE], status[LARGE];

	for (long page = 0; page < LARGE; page++) {
		pages[page] = base + page * PAGE;
		nodes[page] = DRAM_NODE;
	}
	syscall(SYS_move_pages, 0, LARGE, pages, nodes, status, MPOL_MF_MOVE);
}

static void pull_by_mbind(void *base)
{
	unsigned long nodes = NODE(DRAM_NODE);

	syscall(SYS_mbind, base, LARGE * PAGE, MPOL_BIND, &nodes, 64, MPOL_MF_MOVE);
}

static void pull_by_migrate_pages(void *base)
{
	unsigned long from = NODE(NVM_NODE), to = NODE(DRAM_NODE);

	syscall(SYS_migrate_pages, 0, 64, &from, &to);
}

static void pull_by_collapse(void *base)
{
	MUST(madvise(base, LARGE * PAGE, MADV_HUGEPAGE));
	for (long page = 0; page < LARGE; page += HUGE_PAGES)
		madvise(base + page * PAGE, HUGE_PAGES * PAGE, MADV_COLLAPSE);
}

static void *slow_pages(void)
{
	void *base = map_anonymous(LARGE);

	set_thread_policy(MPOL_BIND, NODE(NVM_NODE));
	populate(base, LARGE);
	set_thread_policy(MPOL_DEFAULT, 0);
	return base;
}

/* A collapse fills the holes around each with DRAM. */
static void *seeds_of_huge_pages(void)
{
	void *base = map_anonymous(LARGE);

	for (long page = 0; page < LARGE; page += HUGE_PAGES)
		populate(base + page * PAGE, 1);
	return base;
}

static void check_pull_stops_at_the_ceiling(void *(*prepare)(void), void (*pull)(void *))
{
	void *base;

	enter_capped();
	stop_passes();
	base = prepare();
	pull(base);
	CHECK_OP(pages_on_node(0, base, LARGE, DRAM_NODE), <=, CEILING);
	CHECK_OP(pages_on_node(0, base, LARGE, DRAM_NODE), >=, CEILING / 2);
	MUST(munmap(base, LARGE * PAGE));
	set_limits(CAPPED, "ceiling=max");
	base = prepare();
	pull(base);
	CHECK_OP(pages_on_node(0, base, LARGE, DRAM_NODE), >=, LARGE * 9 / 10);
}

CASE(field_47_move_pages_stops_at_the_ceiling)
{
	check_pull_stops_at_the_ceiling(slow_pages, pull_by_move_pages);
}

CASE(field_47_mbind_stops_at_the_ceiling)
{
	check_pull_stops_at_the_ceiling(slow_pages, pull_by_mbind);
}

CASE(field_47_migrate_pages_stops_at_the_ceiling)
{
	check_pull_stops_at_the_ceiling(slow_pages, pull_by_migrate_pages);
}

CASE(field_47_a_collapse_stops_at_the_ceiling)
{
	/* MADV_COLLAPSE works even so. khugepaged does not, whose collapses only a pass would count. */
	set_for_case(THP_ENABLED, "never");
	check_pull_stops_at_the_ceiling(seeds_of_huge_pages, pull_by_collapse);
}

CASE(field_47_idle_pages_that_were_bound_to_dram_leave_for_a_new_ceiling)
{
	void *base = map_anonymous(LARGE);

	set_range_policy(base, LARGE, MPOL_BIND, NODE(DRAM_NODE));
	populate(base, LARGE);
	memos_load("");
	never_rest();
	manage_in_cgroup(CAPPED, getpid());
	wait_passes(20);
	CHECK_OP(pages_on_node(0, base, LARGE, DRAM_NODE), ==, LARGE);
	set_limits(CAPPED, "ceiling=16M");
	WAIT_FOR_OP(pages_on_node(0, base, LARGE, DRAM_NODE), <=, CEILING);
	WAIT_FOR(tenant_says(CAPPED, "ceiling_cause met"));
	CHECK_OP(pages_on_node(0, base, LARGE, DRAM_NODE), >=, CEILING * 3 / 4);
}

static void check_excess_is_named(const struct workload *work, const char *cause)
{
	long excess = (work->pages - CEILING) * PAGE, named, most_kib;

	never_rest();
	WAIT_FOR(tenant_says(CAPPED, format("ceiling_cause %s", cause)));
	wait_passes(3);
	CHECK(tenant_says(CAPPED, format("ceiling_cause %s", cause)));
	CHECK_OP(pages_on_node(0, work->base, work->pages, DRAM_NODE), ==, work->pages);
	named = tenant_line(CAPPED, "above_ceiling_bytes");
	CHECK_OP(named, >=, excess);
	/* The program itself counts too, with the files that its shell has read. */
	most_kib = read_field("/proc/self/status", "RssAnon:") + read_field("/proc/meminfo", "\nCached:");
	CHECK_OP(named, <=, most_kib * 1024 - CEILING * PAGE);
}

static void check_excess_leaves(struct workload *work)
{
	WAIT_FOR_OP(pages_on_node(0, work->base, work->pages, DRAM_NODE), <=, CEILING);
	WAIT_FOR(tenant_says(CAPPED, "ceiling_cause met"));
	CHECK_OP(tenant_line(CAPPED, "above_ceiling_bytes"), ==, 0);
	workload_verify(work);
}

CASE(field_47_a_cpuset_outranks_a_ceiling_and_is_named)
{
	struct workload *work;

	enter_capped();
	cgroup_write(CAPPED, "cpuset.mems", "0");
	work = workload_new(CEILING * 3 / 2, -1);
	check_excess_is_named(work, "cpuset");
	cgroup_write(CAPPED, "cpuset.mems", "0-1");
	check_excess_leaves(work);
}

CASE(field_47_pins_outrank_a_ceiling_and_are_named)
{
	struct workload *work = workload_new(CEILING * 3 / 2, DRAM_NODE);
	void **pages = calloc(work->pages, sizeof(*pages));
	struct ring *ring;

	for (long page = 0; page < work->pages; page++)
		pages[page] = work->base + page * PAGE;
	ring = pin_pages(pages, work->pages);
	enter_capped();
	check_excess_is_named(work, "pinned");
	unpin_pages(ring);
	check_excess_leaves(work);
}

CASE(a_ceiling_says_that_migration_is_off)
{
	struct workload *work;

	enter_capped();
	set_knob("migrate_enabled", 0);
	work = workload_new(CEILING * 3 / 2, -1);
	check_excess_is_named(work, "migration_off");
	set_knob("migrate_enabled", 1);
	check_excess_leaves(work);
}

CASE(field_47_an_unmet_floor_is_named)
{
	struct workload *hot = spawn_hot_writer(CEILING);
	pid_t ballast = fill_node(DRAM_NODE, CEILING / 4);
	long waiting;

	memos_load("");
	manage_in_cgroup("/sheltered", hot->pid);
	set_limits("/sheltered", "floor=32M");
	WAIT_FOR(tenant_says("/sheltered", "floor_cause no_room"));
	never_rest();
	wait_for_verdicts();
	waiting = count_on(hot, WRITE_HOT, NVM_NODE);
	CHECK_OP(waiting, >=, hot->pages / 4);
	WAIT_FOR_OP(labs(tenant_line("/sheltered", "below_floor_bytes") / PAGE -
			 count_on(hot, WRITE_HOT, NVM_NODE)), <=, waiting / 10);
	end_process(ballast);
	wait_for_writes_on(hot, DRAM_NODE);
	WAIT_FOR(tenant_says("/sheltered", "floor_cause met"));
	CHECK_OP(tenant_line("/sheltered", "below_floor_bytes"), ==, 0);
}
