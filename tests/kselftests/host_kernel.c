// SPDX-License-Identifier: GPL-2.0
// guest: --fast 256M --slow 256M --disk 64M
// guest sockets: --fast 192M --fast 192M --slow 256M
// guest isolated: --cpus 4 --fast 192M --fast 192M --slow 256M --append isolcpus=3
// guest amd: --fast 256M --slow 256M --nested
/* What a distribution's kernel does beside memos: MGLRU, suspend, CPU hotplug, poison and OOM kills. */
#include <linux/mman.h>
#include <sched.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/wait.h>

#include "memos_test.h"

#define LRU_GEN		"/sys/kernel/debug/lru_gen"
#define MIGRATE_TASK	TRACING "events/sched/sched_migrate_task/"
#define CACHES		"/sys/devices/system/cpu/cpu0/cache/"
#define SET_PAGES	(4 * MIB_PAGES)

/* Has MGLRU walk the page tables, and take the accessed bits of the slow node's pages. */
static void age_slow_node(void)
{
	char *line = strstr(strstr(read_text(LRU_GEN), " 1 /\n"), "node     1\n");
	long youngest = 0, generation;

	while ((line = strchr(line, '\n')) && sscanf(++line, "%ld", &generation) == 1)
		youngest = generation;
	write_text(LRU_GEN, format("+ 1 %d %ld 1 1", NVM_NODE, youngest));
}

CASE(memos_sees_the_accesses_whose_bits_mglru_takes)
{
	struct workload *work, *idle;

	disk_swap_on();
	work = workload_new(SET_PAGES, NVM_NODE);
	idle = workload_new(SET_PAGES, NVM_NODE);
	memos_load("");
	never_rest();
	set_knob("migrate_enabled", 0);
	set_knob("samples_per_pass", 1);
	set_knob("sample_interval_ms", 2000);
	add_target(getpid());
	WAIT_FOR_OP(percent_seen(work, IDLE, seen_cold), ==, 100);
	wait_passes(0);
	workload_read(work, IDLE);
	age_slow_node();
	wait_passes(0);
	CHECK_OP(percent_seen(work, IDLE, seen_cold), <=, 5);
	CHECK_OP(percent_seen(idle, IDLE, seen_cold), ==, 100);
}

/* Both kinds of page are equally old and lie side by side, so only their use can tell them apart. */
CASE(mglru_keeps_the_pages_whose_bits_memos_takes)
{
	struct workload *work = workload_new(4 * SET_PAGES, NVM_NODE);

	CHECK(strtol(read_text("/sys/kernel/mm/lru_gen/enabled"), NULL, 16) & 1);
	disk_swap_on();
	/* While writes to a disk are under way, reclaim would go on through every generation. */
	set_for_case("/sys/module/zswap/parameters/enabled", "Y");
	workload_scatter(work, READ_HOT, SET_PAGES);
	age_slow_node();
	memos_load("");
	never_rest();
	set_knob("migrate_enabled", 0);
	add_target(getpid());
	for (int turn = 0; percent_on(work, IDLE, NVM_NODE) > 50; turn++) {
		CHECK_OP(turn, <, 50);
		workload_read(work, READ_HOT);
		wait_passes(0);
		try_write(CGROUP_ROOT "/memory.reclaim", "1M swappiness=200");
		CHECK_OP(percent_on(work, READ_HOT, NVM_NODE), >=, 98);
	}
}

CASE_ON(amd, the_last_level_cache_is_the_kernels_on_amd_too)
{
	long kib = read_number(CACHES "index3/size");

	CHECK_OP(kib, >, read_number(CACHES "index2/size"));
	kernel_log();
	memos_load("");
	CHECK_TEXT(kernel_log(), format("the last-level cache has %ld KiB", kib));
}

CASE(the_loop_stands_still_during_a_suspend_and_then_goes_on)
{
	struct workload *work = start_scattered_writer(NVM_NODE);
	long began_ms, samples;

	set_for_case("/sys/power/pm_test", "freezer");
	set_for_case("/sys/module/suspend/parameters/pm_test_delay", "2");
	memos_load("");
	never_rest();
	add_target(getpid());
	wait_for_writes_on(work, DRAM_NODE);
	began_ms = now_ms();
	samples = counter("samples");
	write_text("/sys/power/state", "freeze");
	samples = counter("samples") - samples;
	CHECK_OP(samples, <=, (now_ms() - began_ms - 1500) / knob("sample_interval_ms"));
	workload_assign(work, WRITE_HOT, 0, work->pages);
	wait_for_writes_on(work, DRAM_NODE);
	workload_verify(work);
}

static void carry_on(int number)
{
}

static void touch_poison(void *address)
{
	__atomic_load_n((char *)address, __ATOMIC_RELAXED);
}

CASE(poisoned_pages_on_either_tier_stay_lost_and_their_neighbours_move)
{
	memos_load("");
	never_rest();
	set_knob("idle_demote_ms", 500);
	add_target(getpid());
	for (int node = DRAM_NODE; node <= NVM_NODE; node++) {
		char *base = map_anonymous(HUGE_PAGES), *last = base + (HUGE_PAGES - 1) * PAGE;
		struct workload *work;
		int status;

		set_knob("migrate_enabled", 0);
		workload_over(last, 1, node);
		work = workload_over(base, HUGE_PAGES - 1, node);
		wait_passes(1);
		/* Linux tells whoever injects the poison at once. */
		signal(SIGBUS, carry_on);
		MUST(madvise(last, PAGE, MADV_HWPOISON));
		signal(SIGBUS, SIG_DFL);
		MUST(madvise(base, PAGE, MADV_SOFT_OFFLINE));
		set_knob("migrate_enabled", 1);
		WAIT_FOR_OP(percent_on(work, IDLE, NVM_NODE), ==, 100);
		workload_assign(work, WRITE_HOT, 0, work->pages);
		workload_start(work);
		wait_for_writes_on(work, DRAM_NODE);
		workload_verify(work);
		MUST(waitpid(spawn(touch_poison, last), &status, 0));
		CHECK_OP(WTERMSIG(status), ==, SIGBUS);
	}
}

static void write_for_ever(void *ready)
{
	struct workload *work = workload_new(8 * SET_PAGES, NVM_NODE);

	workload_assign(work, WRITE_HOT, 0, work->pages);
	workload_start(work);
	__atomic_store_n((bool *)ready, true, __ATOMIC_RELEASE);
	stay_idle(NULL);
}

/* Otherwise the OOM killer finds its victim gone and nothing freed, and takes another. */
CASE(a_target_that_is_killed_during_a_walk_frees_its_memory_before_it_is_gone)
{
	memos_load("");
	never_rest();
	set_knob("sample_interval_ms", 1);
	set_knob("migrate_enabled", 0);
	shell(format("taskset -pc 1 %d", kmemosd_pid()));
	run_on_cpu(0);
	for (int victim = 0; victim < 12; victim++) {
		bool *ready = shared_memory(sizeof(*ready));
		pid_t pid = spawn(write_for_ever, ready);

		add_target(pid);
		WAIT_FOR(__atomic_load_n(ready, __ATOMIC_ACQUIRE));
		end_process(pid);
		CHECK_OP(read_field("/sys/devices/system/node/node1/vmstat", "nr_anon_pages"), <, SET_PAGES);
	}
}

static char *worker_status(int socket)
{
	return format("/proc/%d/status", thread_named(format("kmemosd/%d", socket)));
}

static long allowed_cpus(const char *status_file)
{
	char *status = read_text(status_file), *key = "Cpus_allowed:";

	return strtol(strstr(status, key) + strlen(key), NULL, 16);
}

static long worker_cpus(int socket)
{
	return allowed_cpus(worker_status(socket));
}

CASE_ON(sockets, each_socket_has_a_worker_that_outlasts_its_cpus)
{
	struct workload *works[2];

	memos_load("");
	for (int socket = 0; socket < 2; socket++) {
		run_on_cpu(socket);
		works[socket] = spawn_scattered_writer(2);
		add_target(works[socket]->pid);
	}
	for (int socket = 0; socket < 2; socket++) {
		wait_for_writes_on(works[socket], socket);
		CHECK_OP(worker_cpus(socket), ==, 1 << socket);
		CHECK_OP(read_field(worker_status(socket), "voluntary_ctxt_switches:"), >=, 4);
	}

	run_on_cpu(0);
	never_rest();
	set_for_case(CPU1_ONLINE, "0");
	set_knob("idle_demote_ms", 300);
	MUST(kill(works[1]->pid, SIGSTOP));
	wait_for_writes_on(works[1], 2);
	write_text(CPU1_ONLINE, "1");
	shell(format("taskset -apc 1 %d", works[1]->pid));
	/* A pass keeps the socket that a process had when it began. */
	set_knob("migrate_enabled", 0);
	MUST(kill(works[1]->pid, SIGCONT));
	wait_passes(2);
	set_knob("migrate_enabled", 1);
	wait_for_writes_on(works[1], 1);
	WAIT_FOR_OP(worker_cpus(1), ==, 2);
	memos_unload();
	CHECK_OP(thread_named("kmemosd/1"), ==, 0);
}

/* Linux widens the mask like this when a socket's last CPU goes, which may be back before memos looks. */
CASE_ON(sockets, a_worker_that_may_leave_its_socket_is_confined_though_it_stays)
{
	pid_t worker;

	memos_load("");
	run_on_cpu(1);
	add_target(spawn_scattered_writer(2)->pid);
	run_on_cpu(0);
	wait_passes(1);
	shell(format("taskset -pc 0 %d", kmemosd_pid()));
	/* A real-time thread wakes where it last ran. */
	worker = thread_named("kmemosd/1");
	MUST(sched_setscheduler(worker, SCHED_FIFO, &(struct sched_param){ .sched_priority = 1 }));
	shell(format("taskset -p 3 %d", worker));
	WAIT_FOR_OP(worker_cpus(1), ==, 2);
}

/* Linux would let it, and the worker could then be left behind on a dead CPU. */
CASE_ON(sockets, a_worker_is_not_sent_to_a_cpu_that_is_going_offline)
{
	memos_load("");
	never_rest();
	set_knob("sample_interval_ms", 1);
	run_on_cpu(0);
	shell(format("taskset -pc 0 %d", kmemosd_pid()));
	add_target(spawn_scattered_writer(2)->pid);
	wait_passes(1);
	/* Only a thread that is waiting for a CPU is moved at once. */
	MUST(sched_setscheduler(thread_named("kmemosd/1"), SCHED_IDLE, &(struct sched_param){}));
	write_text(MIGRATE_TASK "filter", "comm == \"kmemosd/1\" && dest_cpu == 1");
	for (int turn = 0; turn < 5; turn++) {
		pid_t writer;

		run_on_cpu(1);
		writer = spawn_scattered_writer(2)->pid;
		run_on_cpu(0);
		add_target(writer);
		WAIT_FOR_OP(worker_cpus(1), ==, 2);
		wait_passes(1);
		set_for_case(MIGRATE_TASK "enable", "1");
		set_for_case(CPU1_ONLINE, "0");
		write_text(MIGRATE_TASK "enable", "0");
		write_text(CPU1_ONLINE, "1");
		end_process(writer);
	}
	CHECK(!strstr(read_text(TRACING "trace"), "dest_cpu=1"));
}

CASE_ON(isolated, workers_keep_off_isolated_cpus)
{
	memos_load("");
	add_target(getpid());
	wait_passes(1);
	CHECK_OP(worker_cpus(0), ==, 3);
	CHECK_OP(worker_cpus(1), ==, 4);
}

CASE_ON(isolated, workers_keep_out_of_cpuset_partitions)
{
	memos_load("");
	never_rest();
	add_target(spawn_scattered_writer(2)->pid);
	cgroup_create("/partition");
	cgroup_write("/partition", "cpuset.cpus", "1");
	cgroup_write("/partition", "cpuset.cpus.partition", "root");
	/* Linux 6.12 keeps its own threads out of such a partition, and 7.3 only out of an isolated one. */
	WAIT_FOR_OP(worker_cpus(0), ==, allowed_cpus("/proc/2/status") & 3);
	cgroup_write("/partition", "cpuset.cpus.partition", "isolated");
	wait_passes(2);
	CHECK_OP(worker_cpus(0), ==, 1);
	cgroup_write("/partition", "cpuset.cpus.partition", "member");
	WAIT_FOR_OP(worker_cpus(0), ==, 3);
}

CASE_ON(isolated, a_worker_leaves_a_socket_that_has_no_cpu_for_it)
{
	cgroup_create("/partition");
	cgroup_write("/partition", "cpuset.cpus", "2");
	cgroup_write("/partition", "cpuset.cpus.partition", "isolated");
	memos_load("");
	add_target(getpid());
	wait_passes(1);
	CHECK_OP(worker_cpus(1), ==, 3);
}

CASE_ON(isolated, a_worker_takes_in_the_cpus_that_come_online)
{
	run_on_cpu(0);
	set_for_case(CPU1_ONLINE, "0");
	memos_load("");
	never_rest();
	add_target(spawn_scattered_writer(2)->pid);
	wait_passes(1);
	CHECK_OP(worker_cpus(0), ==, 1);
	write_text(CPU1_ONLINE, "1");
	WAIT_FOR_OP(worker_cpus(0), ==, 3);
}
