// SPDX-License-Identifier: GPL-2.0
// guest: --fast 256M --slow 256M --disk 64M
/* What memos takes from a cgroup that is no target, it takes as the kernel's reclaim would. */
#include <signal.h>
#include <sys/param.h>
#include <sys/wait.h>

#include "tenants.h"

#define FILE_PAGES	(4 * MIB_PAGES)
/* By which memory.numa_stat may lag. */
#define LAG_PAGES	128
#define TMPFS		"/dev/shm"
#define PLAIN		"/plain"
#define GUARDED		"/guarded"

static void prepare(void)
{
	/* kswapd must sleep meanwhile, since it would take from memory.low. */
	set_for_case("/proc/sys/vm/watermark_boost_factor", "0");
	disk_mount_fresh_ext4();
	cgroup_create(PLAIN);
	cgroup_create(GUARDED);
}

static struct cached_file *cache_in_dram(const char *cgroup, const char *folder)
{
	return cache_file(cgroup, folder, FILE_PAGES, DRAM_NODE);
}

/* Leaves room for so many files. It empties the caches, so it comes first. */
static pid_t leave_room_for(long files)
{
	return fill_node(DRAM_NODE, files * FILE_PAGES + 8 * MIB_PAGES);
}

/* What the cgroup has in DRAM beside its one file, having been the first to read a part of this program. */
static long other_pages_of(const char *cgroup)
{
	return cache_charged_on(cgroup, DRAM_NODE) - FILE_PAGES;
}

static void wait_until_gone(const char *cgroup, long others)
{
	WAIT_FOR_OP(cache_charged_on(cgroup, DRAM_NODE), <=, MAX(others, 0) + FILE_PAGES / 10);
}

/* Starts a target that wants more DRAM than there is, and returns once it has had all that it can. */
static struct workload *press(void)
{
	struct workload *hot = spawn_hot_writer(8 * FILE_PAGES);
	long others = other_pages_of(PLAIN);

	memos_load("");
	add_target(hot->pid);
	wait_until_gone(PLAIN, others);
	never_rest();
	wait_for_verdicts();
	CHECK_OP(count_on(hot, WRITE_HOT, NVM_NODE), >=, FILE_PAGES);
	return hot;
}

static void check_protection_holds(const char *setting)
{
	struct cached_file *clean, *tmpfs;

	prepare();
	cgroup_write(GUARDED, setting, "max");
	leave_room_for(3);
	clean = cache_in_dram(GUARDED, DISK_DIR);
	tmpfs = cache_in_dram(GUARDED, TMPFS);
	cache_in_dram(PLAIN, DISK_DIR);
	press();
	CHECK_OP(file_pages_on(clean, DRAM_NODE), ==, FILE_PAGES);
	CHECK_OP(file_pages_on(tmpfs, DRAM_NODE), ==, FILE_PAGES);
}

CASE(field_48_memory_min_holds)
{
	check_protection_holds("memory.min");
}

CASE(field_48_memory_low_holds)
{
	check_protection_holds("memory.low");
}

CASE(field_48_what_exceeds_a_protection_makes_way)
{
	struct cached_file *file;

	prepare();
	cgroup_write(GUARDED, "memory.low", format("%ld", FILE_PAGES * PAGE));
	leave_room_for(3);
	file = cache_file(GUARDED, DISK_DIR, 2 * FILE_PAGES, DRAM_NODE);
	cache_in_dram(PLAIN, DISK_DIR);
	press();
	WAIT_FOR_OP(pages_cached(file), <=, FILE_PAGES * 11 / 10);
	wait_passes(3);
	/* The protection also covers the cgroup's kernel memory, and what each CPU has charged ahead. */
	CHECK_OP(pages_cached(file), >=, FILE_PAGES - 2 * LAG_PAGES);
	CHECK_OP(cache_charged_on(GUARDED, NVM_NODE), <=, LAG_PAGES);
}

static const char *protected_child_of(const char *parent)
{
	char *child = format("%s/child", parent);

	cgroup_write(parent, "cgroup.subtree_control", "+memory");
	cgroup_create(child);
	cgroup_write(child, "memory.min", "max");
	return child;
}

CASE(field_48_a_protection_is_only_what_the_parent_hands_down)
{
	struct cached_file *file;

	prepare();
	cgroup_write(GUARDED, "memory.min", "max");
	leave_room_for(2);
	file = cache_in_dram(protected_child_of(GUARDED), DISK_DIR);
	cache_in_dram(protected_child_of(PLAIN), DISK_DIR);
	press();
	CHECK_OP(file_pages_on(file, DRAM_NODE), ==, FILE_PAGES);
}

CASE(field_48_a_protection_holds_when_a_target_has_read_the_file)
{
	struct cached_file *guarded, *plain;
	long others;

	prepare();
	cgroup_write(GUARDED, "memory.min", "max");
	guarded = cache_in_dram(GUARDED, DISK_DIR);
	plain = cache_in_dram(PLAIN, DISK_DIR);
	others = other_pages_of(PLAIN);
	memos_load("");
	never_rest();
	manage_in_cgroup("/reader", getpid());
	set_limits("/reader", "ceiling=1M");
	read_file(guarded);
	read_file(plain);
	wait_until_gone(PLAIN, others);
	WAIT_FOR(tenant_says("/reader", "ceiling_cause shared"));
	wait_for_verdicts();
	CHECK_OP(file_pages_on(guarded, DRAM_NODE), ==, FILE_PAGES);
}

CASE(field_48_a_bystanders_cpuset_holds)
{
	struct cached_file *file;

	prepare();
	cgroup_write(GUARDED, "cpuset.mems", "0");
	leave_room_for(2);
	file = cache_in_dram(GUARDED, TMPFS);
	cache_in_dram(PLAIN, TMPFS);
	press();
	CHECK_OP(file_pages_on(file, DRAM_NODE), ==, FILE_PAGES);
}

CASE(field_48_dropped_cache_counts_as_refaults)
{
	struct cached_file *file;
	long dropped, refaults;
	pid_t ballast;

	prepare();
	ballast = leave_room_for(1);
	file = cache_in_dram(PLAIN, DISK_DIR);
	press();
	memos_unload();
	/* MGLRU counts a refault only on the node that lost the page, so that needs room again. */
	end_process(ballast);
	dropped = FILE_PAGES - pages_cached(file);
	CHECK_OP(dropped, >=, FILE_PAGES * 3 / 4);
	refaults = refaults_of(PLAIN);
	read_file_as_owner(file);
	WAIT_FOR_OP(refaults_of(PLAIN) - refaults, >=, dropped);
}

CASE(demoted_cache_returns_when_it_is_used_and_dram_has_room)
{
	struct cached_file *used, *unused, *native;
	struct workload *hot;
	pid_t ballast;
	long others;

	prepare();
	cgroup_create("/used");
	ballast = leave_room_for(2);
	used = cache_in_dram("/used", TMPFS);
	unused = cache_in_dram(PLAIN, TMPFS);
	native = cache_file(GUARDED, TMPFS, FILE_PAGES, NVM_NODE);
	others = other_pages_of("/used");
	hot = press();
	wait_until_gone("/used", others);

	/* It takes no frame from a target. */
	for (long until = counter("passes") + 10; counter("passes") < until;)
		read_file(used);
	CHECK_OP(cache_charged_on("/used", DRAM_NODE), <=, FILE_PAGES / 4);

	set_knob("max_backoff_ms", 3200);
	end_process(ballast);
	wait_for_writes_on(hot, DRAM_NODE);
	WAIT_FOR(read_file(used) && read_file(native) &&
		 cache_charged_on("/used", DRAM_NODE) >= FILE_PAGES * 9 / 10);
	memos_unload();
	CHECK_OP(file_pages_on(unused, DRAM_NODE), <=, FILE_PAGES / 10);
	CHECK_OP(file_pages_on(native, DRAM_NODE), ==, 0);
}

struct sleeper {
	int mode;
	struct workload work;
};

static void sleep_with_a_policy(void *argument)
{
	struct sleeper *sleeper = argument;

	sleeper->work = *workload_new(MIB_PAGES, DRAM_NODE);
	set_thread_policy(sleeper->mode, NODE(DRAM_NODE));
	raise(SIGSTOP);
}

static void check_policy_holds_only_its_own(int mode)
{
	struct sleeper *sleeper = shared_memory(sizeof(*sleeper));
	struct workload *hot = spawn_hot_writer(8 * FILE_PAGES);
	long cached;
	pid_t pid;

	prepare();
	sleeper->mode = mode;
	pid = spawn(sleep_with_a_policy, sleeper);
	MUST(waitpid(pid, NULL, WUNTRACED));
	leave_room_for(2);
	memos_load("");
	set_knob("migrate_enabled", 0);
	memos_write("targets/add_cgroup", "/");
	cache_file(PLAIN, DISK_DIR, 2 * FILE_PAGES, DRAM_NODE);
	cached = cache_charged_on(PLAIN, DRAM_NODE);
	CHECK_OP(cached, >=, FILE_PAGES);
	set_knob("migrate_enabled", 1);
	wait_until_gone(PLAIN, cached - 2 * FILE_PAGES);
	WAIT_FOR_OP(count_on(hot, WRITE_HOT, DRAM_NODE), >=, cached * 3 / 4);
	CHECK_OP(pages_on_node(pid, sleeper->work.base, MIB_PAGES, DRAM_NODE), ==, MIB_PAGES);
}

CASE(field_46_a_sleepers_binding_holds_no_page_cache)
{
	check_policy_holds_only_its_own(MPOL_BIND);
}

CASE(field_46_a_sleepers_interleave_holds_no_page_cache)
{
	check_policy_holds_only_its_own(MPOL_INTERLEAVE);
}

/* Fills the slow node with the cache of a new file, and has a tenant that must shed pages. */
static struct cached_file *shed_into_cache(const char *cgroup, bool makes_way, struct workload **work)
{
	struct cached_file *file;

	fill_node(NVM_NODE, 8 * FILE_PAGES);
	file = cache_file(cgroup, DISK_DIR, 8 * FILE_PAGES - MIB_PAGES, NVM_NODE);
	CHECK_OP(pages_cached(file), ==, file->pages);
	/* No more than the cache can make room for: demotions leave a node 16 MiB of it. */
	*work = workload_new(4 * FILE_PAGES, DRAM_NODE);
	memos_load("");
	set_knob("cache_makes_way", makes_way);
	manage_in_cgroup("/capped", getpid());
	set_limits("/capped", "ceiling=4M");
	WAIT_FOR(tenant_says("/capped", "ceiling_cause no_room"));
	never_rest();
	wait_for_verdicts();
	CHECK_OP(pages_cached(file), ==, file->pages);
	CHECK_OP(percent_on(*work, IDLE, DRAM_NODE), >=, 50);
	return file;
}

static void check_cache_gives_way(const struct cached_file *file, struct workload *work)
{
	WAIT_FOR_OP(count_on(work, IDLE, DRAM_NODE), <=, FILE_PAGES);
	CHECK_OP(pages_cached(file), <=, file->pages - FILE_PAGES);
	workload_verify(work);
}

CASE(field_50_demotions_reclaim_no_cache_unless_it_makes_way)
{
	struct cached_file *file;
	struct workload *work;

	prepare();
	file = shed_into_cache(PLAIN, false, &work);
	set_knob("cache_makes_way", 1);
	check_cache_gives_way(file, work);
}

CASE(field_50_demotions_reclaim_no_cache_below_memory_low)
{
	struct cached_file *file;
	struct workload *work;

	prepare();
	cgroup_write(GUARDED, "memory.low", "max");
	file = shed_into_cache(GUARDED, true, &work);
	cgroup_write(GUARDED, "memory.low", "0");
	check_cache_gives_way(file, work);
}
