// SPDX-License-Identifier: GPL-2.0
/* Starts the actors, watches for hangs, and takes stock. run.sh gives it its guest. */

#include "soak.h"
#include "leaks.h"

#define SWAP_DISK	"/dev/vdb"
#define XFS_DISK	"/dev/vdc"
#define KSM_DIR		"/sys/kernel/mm/ksm/"
#define MEMINFO_BEFORE	"/tmp/meminfo"
#define HUGETLB_POOL	"/sys/devices/system/node/node%d/hugepages/hugepages-2048kB/nr_hugepages"
#define HANG_MS		300000
/* Under KASAN, a writer that queues behind the movers can take that long just to swap in. */
#define DEBUG_HANG_MS	900000
#define SLOW_MS		30000
#define REPORT_MS	30000
/* What the kernel itself keeps after such a storm: slab pages in part use, stack traces. */
#define SLACK_PAGES	2048
#define DEBUG_SLACK_PAGES 8192

static const struct actor {
	const char *name;
	void (*step)(long turn);
	/* The mean pause before a step. */
	long pause_ms;
} actors[] = {
#define ACTOR(step, pause_ms) { #step, step, pause_ms }
	ACTOR(write_anonymous, 10),
	ACTOR(write_small_folios, 10),
	ACTOR(write_merged, 10),
	ACTOR(write_mixed, 10),
	ACTOR(write_huge, 10),
	ACTOR(write_bound, 10),
	ACTOR(write_shmem, 10),
	ACTOR(write_huge_shmem, 10),
	ACTOR(write_ext4, 10),
	ACTOR(write_xfs, 10),
	ACTOR(write_hugetlb, 10),
	ACTOR(write_by_calls, 10),
	ACTOR(write_in_guest, 10),
	ACTOR(fork_storm, 1500),
	ACTOR(be_hostile, 2000),
	ACTOR(stand_by, 1000),
	ACTOR(compact, 10000),
	ACTOR(exhaust_memory, 60000),
	ACTOR(unplug_cpu, 15000),
	ACTOR(unplug_memory, 20000),
	ACTOR(migrate_eagerly, 10),
	ACTOR(migrate_huge_pages, 10),
	ACTOR(turn_knobs, 500),
	ACTOR(change_tenants, 1000),
	ACTOR(recreate_cgroups, 5000),
	ACTOR(upset_dma, 5000),
	ACTOR(reload, 20000),
};

#define ACTORS ARRAY_SIZE(actors)

static const char * const event_names[EVENTS] = {
	[CHECKED_PAGES] = "pages checked word by word",
	[CHECKED_FILE_PAGES] = "pages checked through read()",
	[CHECKED_GUEST_PAGES] = "pages of KVM guests checked",
	[FORKS] = "processes in fork storms",
	[FULL_TIERS] = "times both tiers were full",
	[CPU_OFFLINES] = "CPUs taken offline",
	[MEMORY_OFFLINES] = "memory blocks taken offline",
	[KNOB_CHANGES] = "knob changes",
	[TENANTS] = "tenants that came and went",
	[CGROUPS] = "cgroups made anew under a target's name",
	[HUGETLB_MOVES] = "pages of the hugetlb writer moved eagerly",
	[SMALL_FOLIO_PAGES] = "pages that began in anonymous folios of 64 KiB",
	[LARGE_FILE_PAGES] = "pages that began in large folios of a file",
	[MISCHIEF] = "deeds of the hostile neighbour",
	[CEILINGS] = "ceilings set on it",
	[PROTECTED_PAGES] = "pages of a protected bystander found still cached",
	[RELOADS] = "reloads",
	[EAGER_PAGES] = "pages moved eagerly",
	[CPU_PAGES] = "pages moved by CPU",
	[DMA_PAGES] = "pages moved by DMA",
	[DMA_DISCARDS] = "DMA copies discarded",
	[DMA_ERRORS] = "DMA errors",
	[DMA_TIMEOUTS] = "DMA time-outs",
	[SAMPLES] = "samples",
};

static const char * const kernel_events[] = {
	"pgmigrate_success", "thp_migration_success", "pswpout", "pswpin", "compact_isolated",
	"oom_kill", "zswpin", "cow_ksm", "thp_file_alloc",
};

struct stage *stage;
/* When each actor last made progress in a step, or 0 between steps; and this actor's own. */
static long *progress_ms, *own_progress_ms;
static long seed, length_ms, hang_ms;

static long setting(const char *name)
{
	CHECK(getenv(name));
	return atol(getenv(name));
}

/* Says where a slow stretch went, which tells a starved actor from one that the kernel holds up. */
void note_progress(void)
{
	static long ran_before_ns, queued_before_ns;
	long gap_ms = now_ms() - *own_progress_ms, ran_ns, queued_ns;

	if (sscanf(read_text("/proc/thread-self/schedstat"), "%ld %ld", &ran_ns, &queued_ns) != 2)
		FAIL("schedstat lacks its times");
	if (gap_ms > SLOW_MS)
		ksft_print_msg("%s needed %ld s to make progress: it ran for %ld s and queued for a CPU for %ld s\n",
			       actors[own_progress_ms - progress_ms].name, gap_ms / 1000,
			       (ran_ns - ran_before_ns) / 1000000000, (queued_ns - queued_before_ns) / 1000000000);
	ran_before_ns = ran_ns;
	queued_before_ns = queued_ns;
	__atomic_store_n(own_progress_ms, now_ms(), __ATOMIC_RELAXED);
}

static void act(void *argument)
{
	const struct actor *actor = argument;
	long index = actor - actors;

	own_progress_ms = &progress_ms[index];
	for (long turn = 0;; turn++) {
		/* A first step comes early, so that a short soak has some of everything. */
		long pause_ms = turn || actor->pause_ms < length_ms / 8 ? actor->pause_ms : length_ms / 8;
		long due_ms;
		pid_t step;

		srand48((seed * 0x9e3779b97f4a7c15 + index * 0x100000 + turn) * 0xbf58476d1ce4e5b9 >> 32);
		due_ms = now_ms() + below(2 * pause_ms);
		while (now_ms() < due_ms && !is_ending())
			sleep_ms(pause_ms < 250 ? pause_ms : 250);
		if (is_ending())
			return;
		__atomic_store_n(own_progress_ms, now_ms(), __ATOMIC_RELAXED);
		step = MUST(fork());
		if (!step) {
			actor->step(turn);
			_exit(0);
		}
		join(step);
		progress_ms[index] = 0;
	}
}

/* Returns whether any actor is within a step. */
static bool check_for_hangs(void)
{
	bool busy = false;

	for (size_t i = 0; i < ACTORS; i++) {
		long last_ms = __atomic_load_n(&progress_ms[i], __ATOMIC_RELAXED);

		if (last_ms && now_ms() - last_ms > hang_ms) {
			write_text("/proc/sysrq-trigger", "t");
			FAIL("%s hangs; the kernel log lists all tasks", actors[i].name);
		}
		busy |= last_ms != 0;
	}
	return busy;
}

static void report_progress(long began_ms)
{
	long moved = stage->events[CPU_PAGES] + stage->events[DMA_PAGES];

	moved += counter_if_loaded("cpu_copied_pages") + counter_if_loaded("dma_copied_pages");
	ksft_print_msg("%ld s: %ld pages moved\n", (now_ms() - began_ms) / 1000, moved);
}

static void set_the_stage(void)
{
	pthread_mutexattr_t shared;

	stage = shared_memory(sizeof(*stage));
	progress_ms = shared_memory(ACTORS * sizeof(*progress_ms));
	pthread_mutexattr_init(&shared);
	pthread_mutexattr_setpshared(&shared, PTHREAD_PROCESS_SHARED);
	pthread_mutex_init(&stage->unload_lock, &shared);
	/* The hog and the hostile neighbour are the OOM killer's only choices. */
	shell("for adjustment in /proc/[0-9]*/oom_score_adj; do echo -1000 >$adjustment; done; true");
	write_text("/proc/sys/vm/oom_dump_tasks", "0");
	/* Linux turns them off on so small a machine. */
	write_text(THP_ENABLED, "always");
	write_text(THP_DIR "defrag", "madvise");
	write_text(THP_DIR "hugepages-64kB/enabled", "madvise");
	write_text(THP_DIR "shmem_enabled", "advise");
	write_text(KSM_DIR "sleep_millisecs", "200");
	write_text(KSM_DIR "run", "1");
	disk_mount_fresh_ext4();
	disk_mount_fresh_xfs(XFS_DISK, XFS_DIR);
	shell("busybox mkswap " SWAP_DISK " && busybox swapon " SWAP_DISK);
	for (int node = DRAM_NODE; node <= NVM_NODE; node++)
		write_text(format(HUGETLB_POOL, node), format("%ld", HUGE_WRITER_PAGES / HUGE_PAGES + 2));
	plug_memory_in();
	cgroup_create(SOAK_CGROUP);
	for (long tenant = 0; tenant < TENANT_CGROUPS; tenant++)
		cgroup_create(format(TENANT_CGROUP, tenant));
	cgroup_create(NOISY_CGROUP);
	cgroup_create(GUARDED_CGROUP);
	cgroup_write(GUARDED_CGROUP, "memory.min", "max");
	cgroup_enter(SOAK_CGROUP, getpid());
	CHECK_OP(module_try_load("softdma", ""), ==, 0);
}

static void play(void)
{
	long began_ms = now_ms(), report_ms = began_ms + REPORT_MS;
	pid_t players[ACTORS];

	load_for_soak(0);
	for (size_t i = 0; i < ACTORS; i++)
		players[i] = spawn(act, (void *)&actors[i]);
	while (check_for_hangs() || !is_ending()) {
		sleep_ms(500);
		__atomic_store_n(&stage->ending, now_ms() - began_ms >= length_ms, __ATOMIC_RELAXED);
		if (now_ms() >= report_ms) {
			report_progress(began_ms);
			report_ms += REPORT_MS;
		}
	}
	for (size_t i = 0; i < ACTORS; i++)
		join(players[i]);
	unload_and_record();
	report_progress(began_ms);
}

/* Prints a count, and returns whether it is missing. */
static bool tell(const char *name, long count)
{
	ksft_print_msg("%12ld %s\n", count, name);
	return count <= 0;
}

static long take_baseline(void)
{
	long pages = pages_in_use();

	shell("cat /proc/meminfo >" MEMINFO_BEFORE);
	return pages;
}

/* Prints the line that run.sh adds up, and fails the case on any leak. */
static void check_leaks(long pages_before, long slack_pages)
{
	long objects = has_kmemleak() ? leaked_objects() : 0, isolated = isolated_pages();
	long growth = pages_in_use() - pages_before;
	long leaks = objects + isolated + (growth > slack_pages ? growth : 0);

	note_lines(shell(format("awk '%s %s' " MEMINFO_BEFORE " /proc/meminfo",
				"NR == FNR { was[$1] = $2 }",
				"$2 != was[$1] { printf \"%s %+d KiB \", $1, $2 - was[$1] }")));
	ksft_print_msg("leaks: %ld (memory in use %+ld pages, %ld allowed; %ld left isolated; kmemleak %s)\n",
		       leaks, growth, slack_pages, isolated,
		       has_kmemleak() ? format("found %ld", objects) : "is not in this kernel");
	CHECK_OP(leaks, ==, 0);
}

CASE(storm)
{
	long pages_before, missing = 0;

	seed = setting("SOAK_SEED");
	length_ms = setting("SOAK_SECONDS") * 1000;
	hang_ms = has_kmemleak() ? DEBUG_HANG_MS : HANG_MS;
	alarm((length_ms + hang_ms + HANG_MS) / 1000);
	/* Back to the kernel's default, which the harness turns off. */
	set_for_case(PROACTIVE_COMPACTION, "20");
	set_the_stage();
	pages_before = take_baseline();
	play();
	shell("busybox swapoff " SWAP_DISK " && busybox swapon " SWAP_DISK);
	for (int event = 0; event < EVENTS; event++)
		missing += tell(event_names[event], stage->events[event]);
	for (size_t i = 0; i < ARRAY_SIZE(kernel_events); i++)
		missing += tell(format("%s in /proc/vmstat", kernel_events[i]), vmstat(kernel_events[i]));
	check_leaks(pages_before, has_kmemleak() ? DEBUG_SLACK_PAGES : SLACK_PAGES);
	CHECK_OP(read_number("/sys/module/softdma/parameters/faults"), ==, 0);
	if (missing)
		FAIL("%ld kinds of event never happened; is the soak too short?", missing);
}

/* One load that samples, binds and moves, in a process of its own. */
static void use_once(void *turn)
{
	struct memos_resource resource = { MEMOS_ANY, MEMOS_ANY, 1 };
	struct workload *work = workload_new(MIB_PAGES / 2, DRAM_NODE);
	struct memos_migrate request = {
		.channel_id = MEMOS_CHANNEL_NVM,
		.engine = *(long *)turn % 3,
		.start = (uintptr_t)work->base,
		.end = (uintptr_t)work->base + work->pages * PAGE,
	};

	load_for_soak(*(long *)turn);
	set_knob("sample_interval_ms", 1);
	CHECK_OP(memos_try_ioctl(MEMOS_IOC_MIGRATE, &request), ==, 0);
	CHECK_OP(pages_on_node(0, work->base, work->pages, NVM_NODE), >, 0);
	CHECK_OP(memos_try_ioctl(MEMOS_IOC_ALLOC_RESOURCE, &resource), ==, 0);
	workload_new(16, -1);
	WAIT_FOR_OP(counter("passes"), >, 0);
	memos_unload();
	workload_verify(work);
}

CASE(cycles)
{
	long cycles = setting("SOAK_CYCLES"), pages_before, turn;

	alarm(60 + 10 * cycles);
	cgroup_create(SOAK_CGROUP);
	cgroup_enter(SOAK_CGROUP, getpid());
	CHECK_OP(module_try_load("softdma", ""), ==, 0);
	defer_shell("busybox rmmod softdma");
	/* The kernel sets some things up once, on first use. */
	for (turn = 0; turn < 12; turn++)
		join(spawn(use_once, &turn));
	pages_before = take_baseline();
	for (turn = 0; turn < cycles; turn++)
		join(spawn(use_once, &turn));
	tell("load and unload cycles", cycles);
	/* Less than a leak of one page a cycle would come to in 200. */
	check_leaks(pages_before, has_kmemleak() ? DEBUG_SLACK_PAGES : 150);
}
