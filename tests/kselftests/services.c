// SPDX-License-Identifier: GPL-2.0
// guest: --fast 512M --slow 512M
// guest counted: --fast 1G --slow 1536M --cpus 1 --accel tcg
//	--qemu-arg=-icount --qemu-arg=shift=0,sleep=off
/* memosctl on whole services: their figures, their recordings, the config file, and backing out. */
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>
#include <time.h>

#include "memos_test.h"

#define SEGMENT_MIB	16
#define WORKERS		3

/* What the jq @filter makes of the command's JSON, as a number. */
static long number_in(const char *command, const char *filter)
{
	return atol(shell(format("memosctl %s --json | jq '%s'", command, filter)));
}

static long of_tenant(const char *cgroup, const char *field)
{
	return number_in("status", format(".targets.tenants[] | select(.cgroup == \"%s\") | %s",
					  cgroup, field));
}

static void map_all(void *work)
{
	MUST(madvise(((struct workload *)work)->base, SEGMENT_MIB * MIB, MADV_POPULATE_WRITE));
	stay_idle(NULL);
}

/* Idle workers in @cgroup that all map one segment on the slow node, which the caller maps too. */
static struct workload *start_workers(const char *cgroup)
{
	struct workload *work = workload_over(shared_memory(SEGMENT_MIB * MIB),
					      SEGMENT_MIB * MIB_PAGES, NVM_NODE);

	cgroup_create(cgroup);
	for (int count = 0; count < WORKERS; count++) {
		pid_t worker = spawn(map_all, work);

		cgroup_enter(cgroup, worker);
		WAIT_FOR_OP(read_field(format("/proc/%d/status", worker), "RssShmem:"), >=,
			    SEGMENT_MIB * 1024 * 95 / 100);
	}
	return work;
}

/* The segment once, and what the program itself takes. */
static void check_is_one_segment(long bytes)
{
	CHECK_OP(bytes, >=, SEGMENT_MIB * MIB);
	CHECK_OP(bytes, <=, (SEGMENT_MIB + 4) * MIB);
}

CASE(why_and_migrate_take_a_service_and_count_what_it_shares_once)
{
	struct workload *work = start_workers("/db");

	memos_load("");
	check_is_one_segment(number_in("why --cgroup /db", "[.groups[].pages] | add") * PAGE);
	CHECK_TEXT(shell("memosctl why --cgroup /db"), "cgroup /db is no target");
	check_is_one_segment(number_in("migrate --cgroup /db --to fast", ".moved_pages") * PAGE);
	CHECK_OP(percent_on(work, IDLE, DRAM_NODE), ==, 100);
	workload_verify(work);
}

CASE(one_command_backs_a_service_out_and_leaves_the_other)
{
	struct workload *leaving = spawn_scattered_writer(NVM_NODE);
	struct workload *staying = spawn_scattered_writer(NVM_NODE);

	memos_load("");
	manage_in_cgroup("/leaving", leaving->pid);
	manage_in_cgroup("/staying", staying->pid);
	wait_for_writes_on(leaving, DRAM_NODE);
	CHECK_TEXT(shell("memosctl target remove --cgroup /leaving --to fast"), "no longer a target");
	CHECK_OP(percent_on(leaving, IDLE, DRAM_NODE), ==, 100);
	CHECK(!is_target(leaving->pid));
	CHECK(is_target(staying->pid));
	CHECK_OP(percent_on(staying, IDLE, NVM_NODE), ==, 100);
}

static void record_web(void *options)
{
	shell(format("memosctl record --cgroup /web --interval 0.2 --duration 6 %s",
		     (char *)options));
}

CASE(recordings_of_a_service_tell_what_memos_would_save_and_did_save)
{
	struct workload *work = spawn_scattered_writer(NVM_NODE);
	pid_t recorder, first = spawn(stay_idle, NULL);
	char *answer;

	memos_load("");
	cgroup_create("/web");
	cgroup_enter("/web", first);
	recorder = spawn(record_web, "--no-migrate /tmp/before.rec");
	WAIT_FOR(is_target(first));
	cgroup_enter("/web", work->pid);
	WAIT_FOR(is_target(work->pid));
	join(recorder);
	CHECK(!is_target(work->pid));
	CHECK_OP(percent_on(work, WRITE_HOT, NVM_NODE), ==, 100);
	answer = shell("memosctl report /tmp/before.rec");
	CHECK_TEXT(answer, "memos could save up to");
	CHECK(!strstr(answer, "and 0 B/s of writes"));

	shell("memosctl target add --cgroup /web");
	wait_for_writes_on(work, DRAM_NODE);
	record_web("/tmp/after.rec");
	answer = shell("memosctl report /tmp/after.rec");
	CHECK_TEXT(answer, "For cgroup /web, memos saved an estimated");
	CHECK(!strstr(answer, "estimated 0.0 ms") && !strstr(answer, "estimated -"));
	answer = shell("memosctl report /tmp/before.rec /tmp/after.rec");
	CHECK_TEXT(answer, "stalls on the slow tier fell");
	CHECK_TEXT(answer, "writes fell");
}

CASE(field_51_a_reload_of_the_shipped_config_keeps_the_prices_and_the_off_switch)
{
	memos_load("");
	shell("memosctl preset cxl && memosctl set enabled=0");
	CHECK_TEXT(shell("memosctl apply tools/memosctl/memos.toml"), "kept enabled = 0");
	CHECK_OP(knob("slow_write_ns"), ==, 5);
	CHECK(activity_is("disabled"));
}

static char *file_of_tenant(const char *cgroup)
{
	return shell(format("grep -lx 'cgroup %s' " MEMOS_SYSFS "tenants/*", cgroup));
}

CASE(field_52_a_refused_config_leaves_a_tenant_its_number_and_counters)
{
	struct workload *work = spawn_scattered_writer(NVM_NODE);
	char *file, *output;

	memos_load("");
	manage_in_cgroup("/old", work->pid);
	cgroup_create("/new");
	shell("memosctl target add --cgroup /old --floor 300M");
	wait_for_writes_on(work, DRAM_NODE);
	file = file_of_tenant("/old");
	shell("cat >/tmp/memos.toml <<END\n"
	      "targets.cgroups = ['/absent']\nlimits.'/new'.floor = '300M'\nEND");
	CHECK_OP(try_shell("memosctl apply /tmp/memos.toml", &output), ==, 1);
	CHECK_TEXT(output, "there is no cgroup /absent; nothing was changed");
	CHECK_TEXT(file_of_tenant("/old"), file);
	CHECK_OP(tenant_line("/old", "promoted_pages"), >=, MIB_PAGES * 95 / 100);
	CHECK_OP(tenant_line("/old", "floor_bytes"), ==, 300 * MIB);

	/* DRAM has room for only one of the two floors. */
	cgroup_create("/absent");
	CHECK_TEXT(shell("memosctl apply /tmp/memos.toml"), "cgroup /old: no longer a target");
	CHECK_OP(tenant_line("/new", "effective_floor_bytes"), ==, 300 * MIB);
}

static long longest_mmap_us;

static long now_us(void)
{
	struct timespec now;

	clock_gettime(CLOCK_MONOTONIC, &now);
	return now.tv_sec * 1000000 + now.tv_nsec / 1000;
}

/* It outranks all else, so it waits for the lock alone and never for the CPU. */
static void *keep_mapping(void *unused)
{
	MUST(sched_setscheduler(0, SCHED_FIFO, &(struct sched_param){ 1 }));
	for (;; usleep(500)) {
		long start = now_us(), took;

		munmap(mmap(NULL, PAGE, PROT_NONE, MAP_PRIVATE | MAP_ANONYMOUS, -1, 0), PAGE);
		took = now_us() - start;
		if (took > __atomic_load_n(&longest_mmap_us, __ATOMIC_RELAXED))
			__atomic_store_n(&longest_mmap_us, took, __ATOMIC_RELAXED);
	}
	return NULL;
}

static long longest_mmap_us_during(const char *command)
{
	long longest;

	__atomic_store_n(&longest_mmap_us, 0, __ATOMIC_RELAXED);
	shell(command);
	longest = __atomic_load_n(&longest_mmap_us, __ATOMIC_RELAXED);
	ksft_print_msg("%s: %ld us\n", command, longest);
	return longest;
}

CASE_ON(counted, field_53_a_scrape_does_not_hold_up_a_large_target)
{
	char *base = map_anonymous(2000 * MIB_PAGES);
	pthread_t thread;

	/* Or else the fork of each command would hold the lock for as long. */
	MUST(madvise(base, 2000 * MIB, MADV_DONTFORK));
	MUST(madvise(base, 2000 * MIB, MADV_POPULATE_WRITE));
	memos_load("");
	set_knob("enabled", 0);
	manage_in_cgroup("/large", getpid());
	CHECK_OP(of_tenant("/large", ".fast_bytes + .slow_bytes"), >=, 2000 * MIB);
	CHECK_OP(pthread_create(&thread, NULL, keep_mapping, NULL), ==, 0);
	CHECK_OP(longest_mmap_us_during("memosctl status --format prometheus"), <, 5000);
	CHECK_OP(longest_mmap_us_during("memosctl doctor"), <, 5000);
	/* A walk of all its pages under mmap_lock would show. */
	CHECK_OP(longest_mmap_us_during(format("echo 1 >/proc/%d/clear_refs", getpid())), >, 5000);
}

/* Allocators give parts of huge pages back, and Linux splits such a page when it moves it. */
static void keep_a_part_of_each_huge_page(void *unused)
{
	char *base = map_anonymous(4 * HUGE_PAGES);

	MUST(madvise(base, 8 * MIB, MADV_HUGEPAGE));
	memset(base, 1, 8 * MIB);
	for (long at = 0; at < 8 * MIB; at += 2 * MIB)
		MUST(madvise(base + at + MIB, MIB, MADV_DONTNEED));
	raise(SIGSTOP);
}

CASE(field_55_migrate_and_status_count_the_same_pages)
{
	long splits = vmstat("thp_split_page"), moved;
	pid_t child = spawn(keep_a_part_of_each_huge_page, NULL);

	MUST(waitpid(child, NULL, WUNTRACED));
	memos_load("");
	manage_in_cgroup("/parts", child);
	wait_passes(1);
	/* No further pass counts the pages anew. */
	set_knob("sample_interval_ms", 60000);
	moved = number_in("migrate --cgroup /parts --to slow", ".moved_pages");
	CHECK_OP(vmstat("thp_split_page"), >=, splits + 4);
	CHECK_OP(moved, >=, 4 * MIB_PAGES);
	CHECK_OP(number_in("status", ".stats.demoted_pages"), ==, moved);
	CHECK_OP(number_in("status", ".targets.processes[0].slow_bytes"), ==, moved * PAGE);
	CHECK_OP(of_tenant("/parts", ".slow_bytes"), ==, moved * PAGE);
}

CASE(field_56_a_tenant_has_its_size_while_memos_is_disabled)
{
	memos_load("");
	set_knob("enabled", 0);
	start_workers("/db");
	shell("memosctl target add --cgroup /db");
	check_is_one_segment(of_tenant("/db", ".slow_bytes"));
	shell("memosctl migrate --cgroup /db --to fast && memosctl target add --cgroup /db --ceiling 1M");
	check_is_one_segment(of_tenant("/db", ".fast_bytes"));
	CHECK_OP(of_tenant("/db", ".slow_bytes"), <, MIB);
	CHECK_TEXT(shell("memosctl status"), "above its ceiling (migration_off)");
	CHECK_TEXT(shell("memosctl top --once --interval 0.1"), "above its ceiling (migration_off)");
}

CASE(memory_of_processes_that_are_no_targets_is_named)
{
	const char *others = ".unmanaged[] | select(.kind == \"other_processes\") | .slow_bytes";
	long before;

	start_workers("/db");
	memos_load("");
	before = number_in("status", others);
	shell("memosctl target add --cgroup /db");
	CHECK_OP(before, >=, SEGMENT_MIB * MIB);
	CHECK_OP(number_in("status", others), <=, before - SEGMENT_MIB * MIB * 9 / 10);
}
