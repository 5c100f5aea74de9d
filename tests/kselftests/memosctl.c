// SPDX-License-Identifier: GPL-2.0
// guest: --fast 512M --slow 512M
/* Each verb of memosctl against the real module. */
#include <sched.h>
#include <signal.h>
#include <sys/prctl.h>
#include <sys/wait.h>

#include "memos_test.h"

#define TMUX "LC_ALL=C.UTF-8 tmux -u -S /tmp/tmux.socket "

static void check_refused(const char *command, const char *cause)
{
	char *output;

	CHECK_OP(try_shell(command, &output), ==, 1);
	CHECK_TEXT(output, cause);
}

static long number_after(const char *text, const char *key)
{
	CHECK_TEXT(text, key);
	return strtol(strstr(text, key) + strlen(key), NULL, 10);
}

static void become(void *command)
{
	execl("/bin/sh", "sh", "-c", format("exec %s", (char *)command), NULL);
	FAIL("cannot run sh");
}

/* Returns the exit status, or -1 if the signal ended it. */
static int signal_and_wait(pid_t child, int signal)
{
	int status;

	MUST(kill(child, signal));
	MUST(waitpid(child, &status, 0));
	return WIFEXITED(status) ? WEXITSTATUS(status) : -1;
}

static char *migrate_command(const struct workload *work, const char *options)
{
	return format("memosctl migrate --pid %d --range %p-%p %s", getpid(), work->base,
		      work->base + work->pages * PAGE, options);
}

CASE(doctor_follows_the_machine)
{
	check_refused("memosctl doctor", "memos is not loaded");
	check_refused("memosctl doctor", "has the memos hooks");
	check_refused("memosctl doctor", "memory tiers hold nodes");
	memos_load("geometry=paper");
	CHECK_TEXT(shell("memosctl doctor"), "16 cache slabs and 32 banks");
	set_for_case("/proc/sys/kernel/numa_balancing", "1");
	CHECK_TEXT(shell("memosctl doctor"), "kernel.numa_balancing=0");
}

CASE(run_makes_targets_and_binds)
{
	const char *heap = "cat /proc/self/numa_maps | grep heap";

	memos_load("geometry=paper");
	shell("memosctl run -- sh -c 'grep -x $$ " MEMOS_SYSFS "targets/pids'");
	CHECK(!strstr(shell(format("memosctl run --channel 1 -- %s", heap)), " N0="));
	CHECK(!strstr(shell(format("memosctl run --channel 0 -- %s", heap)), " N1="));
	check_refused("memosctl run --bank 32 -- true", "there is no bank 32");
}

static void check_slab_5_and_bank_3(pid_t pid, void *address)
{
	uint64_t physical = physical_address(pid, address);

	CHECK_OP(physical >> 15 & 15, ==, 5);
	CHECK_OP((physical >> 12 & 7) | (physical >> 20 & 3) << 3, ==, 3);
}

CASE(run_gives_the_colour_asked_for)
{
	pid_t child;

	memos_load("geometry=paper");
	child = spawn(become, "memosctl run --slab 5 --bank 3 -- sleep 600");
	WAIT_FOR(strstr(read_text(format("/proc/%d/stat", child)), "(sleep) S"));
	/* Field 28 is where the stack starts. */
	check_slab_5_and_bank_3(child,
				(void *)atol(shell(format("cut -d' ' -f28 /proc/%d/stat", child))));
}

CASE(status_agrees_with_the_kernel)
{
	struct workload *work = spawn_scattered_writer(NVM_NODE);
	char *json;

	memos_load("");
	CHECK_TEXT(shell("memosctl status"), "no_target");
	shell(format("memosctl target add --pid %d", work->pid));
	wait_for_writes_on(work, DRAM_NODE);
	json = shell("memosctl status --json");
	CHECK_OP(number_after(json, "\"fast_bytes\": "), >=, MIB * 95 / 100);
	CHECK_OP(number_after(json, "\"slow_bytes\": "), >=, 7 * MIB);
	CHECK_OP(number_after(shell("memosctl status --format prometheus"),
			      "\nmemos_promoted_pages_total "), >=, MIB_PAGES * 95 / 100);
	CHECK_TEXT(shell("setpriv --reuid 65534 memosctl status"), "Only root");
	check_refused("setpriv --reuid 65534 memosctl set k_len=2", "only root");
	shell(format("memosctl target remove --pid %d", work->pid));
	CHECK(!is_target(work->pid));
}

CASE(knobs_pass_through_no_contradiction)
{
	memos_load("");
	shell("memosctl set window_len=1 wd_high_thr=1 k_len=1 wd_thr=1");
	CHECK_OP(knob("window_len"), ==, 1);
	shell("memosctl set wd_thr=8 k_len=8 wd_high_thr=8 window_len=8");
	CHECK_OP(knob("wd_thr"), ==, 8);
	check_refused("memosctl set wd_thr=1 fast_events=99:0:0:1", "perf refuses the events");
	CHECK_OP(knob("wd_thr"), ==, 8);
	shell("memosctl preset paper");
	CHECK_OP(knob("samples_per_pass"), ==, 100);
	CHECK_TEXT(memos_read("policy"), "paper");
}

CASE(a_config_file_applies_whole_or_not_at_all)
{
	long k_len;
	pid_t applying;

	memos_load("");
	k_len = knob("k_len");
	cgroup_create("/first");
	shell("cat >/tmp/memos.toml <<END\n[knobs]\nk_len = 7\n"
	      "[bandwidth]\nfast_events = ['software/config=2,bytes=4096/']\n"
	      "[targets]\ncgroups = ['/first', '/second']\nEND");
	check_refused("memosctl apply /tmp/memos.toml", "line 6: there is no cgroup /second");
	CHECK_OP(knob("k_len"), ==, k_len);
	CHECK_OP(strlen(memos_read("targets/cgroups")), ==, 0);
	CHECK_OP(strlen(memos_read("bandwidth/fast_events")), ==, 0);

	applying = spawn(become, "memosctl apply --wait 60 /tmp/memos.toml");
	cgroup_create("/second");
	join(applying);
	CHECK_OP(knob("k_len"), ==, 7);
	CHECK_TEXT(memos_read("targets/cgroups"), "/second");
	CHECK_TEXT(memos_read("bandwidth/fast_events"), ":1:4096");
}

CASE(migrate_moves_ranges_colours_and_processes)
{
	struct workload *work = workload_new(64, DRAM_NODE);
	struct workload *other = workload_new(40 * MIB_PAGES, DRAM_NODE);
	char *output;

	memos_load("geometry=paper");
	output = shell(migrate_command(work, "--to slow --engine cpu --json"));
	CHECK_OP(number_after(output, "\"moved_pages\": "), ==, work->pages);
	CHECK_OP(percent_on(work, IDLE, NVM_NODE), ==, 100);
	CHECK_OP(percent_on(other, IDLE, DRAM_NODE), ==, 100);
	CHECK_OP(number_after(shell(migrate_command(work, "--to slow")), "in_place"), ==, 64);

	shell(migrate_command(work, "--slab 5 --bank 3"));
	for (long page = 0; page < work->pages; page++)
		check_slab_5_and_bank_3(0, work->base + page * PAGE);
	CHECK_OP(percent_on(work, IDLE, NVM_NODE), ==, 100);

	check_refused(format("memosctl migrate --pid %d --to slow", kmemosd_pid()), "no memory");
	shell(format("memosctl migrate --pid %d --to slow", getpid()));
	CHECK_OP(percent_on(other, IDLE, NVM_NODE), ==, 100);
	workload_verify(other);
}

/* Whether the signal came before the end; if so, the counts must be the truth. */
static bool interrupts_a_move(struct workload *work)
{
	long before, moved;
	pid_t mover;

	shell(migrate_command(work, "--to fast"));
	before = counter("demoted_pages");
	mover = spawn(become, migrate_command(work, "--to slow --json >/tmp/counts 2>/dev/null"));
	WAIT_FOR(counter("demoted_pages") > before);
	if (signal_and_wait(mover, SIGINT) != 128 + SIGINT)
		return false;
	moved = read_field("/tmp/counts", "\"moved_pages\": ");
	CHECK_OP(moved, ==, count_on(work, IDLE, NVM_NODE));
	return moved < work->pages;
}

CASE(migrate_stops_on_ctrl_c_with_true_counts)
{
	struct workload *work = workload_new(160 * MIB_PAGES, DRAM_NODE);

	memos_load("");
	WAIT_FOR(interrupts_a_move(work));
}

CASE(record_only_watches_and_report_sizes_dram)
{
	struct workload *work = spawn_scattered_writer(NVM_NODE);
	pid_t recorder;
	char *summary;

	memos_load("");
	never_rest();
	recorder = spawn(become, format("memosctl record /tmp/a.rec --pid %d --no-migrate %s",
					work->pid, "--interval 0.2"));
	WAIT_FOR(is_target(work->pid));
	wait_passes(40);
	CHECK_OP(percent_on(work, WRITE_HOT, NVM_NODE), ==, 100);
	CHECK_OP(signal_and_wait(recorder, SIGINT), ==, 0);
	CHECK_OP(knob("migrate_enabled"), ==, 1);
	CHECK(!is_target(work->pid));

	summary = shell("memosctl report /tmp/a.rec");
	CHECK(!strstr(summary, "cut off"));
	/* The workload writes 1024 KiB, and a little more to keep its books. */
	CHECK_OP(number_after(summary, "hold the written pages: "), >=, 800);
	CHECK_OP(number_after(summary, "hold the written pages: "), <, 1024);
	check_refused(format("memosctl record --pid %d /tmp/a.rec", work->pid), "exists");
}

CASE(a_recording_ends_with_its_process_or_opens_after_a_crash)
{
	struct workload *work = spawn_scattered_writer(NVM_NODE);
	pid_t crashing, lasting;
	char *output;

	memos_load("");
	add_target(work->pid);
	crashing = spawn(become, "memosctl record /tmp/b.rec --interval 0.2");
	lasting = spawn(become, "memosctl record /tmp/c.rec --interval 0.2");
	WAIT_FOR(!try_shell("memosctl report /tmp/b.rec && memosctl report /tmp/c.rec", &output));
	end_process(crashing);
	CHECK_TEXT(shell("memosctl report /tmp/b.rec"), "cut off");
	end_process(work->pid);
	join(lasting);
	CHECK(!strstr(shell("memosctl report /tmp/c.rec"), "cut off"));
}

static bool screen_matches(const char *pattern)
{
	char *output;

	return !try_shell(format(TMUX "capture-pane -p | grep -E '%s'", pattern), &output);
}

CASE(top_runs_on_a_terminal_and_restores_it)
{
	struct workload *work;

	MUST(prctl(PR_SET_NAME, "a\033[2Jb"));
	work = spawn_scattered_writer(NVM_NODE);
	memos_load("geometry=paper");
	defer_shell(TMUX "kill-server");
	shell(format(TMUX "new-session -d -x 100 -y 24 '%s; sleep 600'",
		     "mode=$(stty -g); memosctl top && [ $mode = $(stty -g) ] && echo restored"));
	WAIT_FOR(screen_matches("No target process"));
	add_target(work->pid);
	WAIT_FOR(screen_matches("a.u.1b..2Jb +DRAM +(1\\.[01] MiB|(9|10).. KiB)"));
	CHECK(screen_matches("Cache slabs"));
	shell(TMUX "send-keys q");
	WAIT_FOR(screen_matches("^restored"));
	CHECK(!screen_matches("Cache slabs"));
	CHECK_TEXT(shell("memosctl top --once --interval 0.1"), "hot WD");
}

static char *explain(struct workload *work, long page)
{
	return shell(format("memosctl why %d %p", getpid(), work->base + page * PAGE));
}

CASE(why_names_the_reason_for_a_process_and_for_a_page)
{
	struct workload *work = workload_new(4 * MIB_PAGES, NVM_NODE);

	set_range_policy(work->base, 1, MPOL_BIND, NODE(NVM_NODE));
	workload_assign(work, WRITE_HOT, 0, MIB_PAGES);
	workload_start(work);
	memos_load("");
	CHECK_TEXT(explain(work, 1), "is no target");
	add_target(getpid());
	wait_for_writes_on(work, DRAM_NODE);
	CHECK_TEXT(explain(work, 0), "policy: ");
	WAIT_FOR(strstr(explain(work, 1), "in_use: "));
	CHECK_TEXT(explain(work, 2 * MIB_PAGES), "too_cold: ");
	shell(format("memosctl why %d --json | jq -e '%s'", getpid(),
		     ".groups[] | select(.reason == \"in_use\") | .written_lines_per_s > 1000"));
	check_refused(format("memosctl why %d 1000", getpid()), "no page");
	check_refused("memosctl why 4000000", "4000000");
}

static void stay_in_new_cgroup_namespace(void *unused)
{
	MUST(unshare(CLONE_NEWCGROUP));
	shell("memosctl target add --cgroup /");
	CHECK_TEXT(shell("memosctl status"), format("%d", getpid()));
	CHECK(!activity_is("no_target"));
	shell("memosctl target remove --cgroup /");
}

CASE(field_32_status_in_a_container_shows_the_target)
{
	cgroup_create("/container");
	cgroup_enter("/container", getpid());
	memos_load("");
	join(spawn(stay_in_new_cgroup_namespace, NULL));
}

CASE(field_33_the_busy_one_of_many_processes_is_shown_and_left_a_target)
{
	struct workload *work;

	memos_load("");
	set_knob("enabled", 0);
	add_target(getpid());
	/* Long pids fill targets/pids with fewer processes. */
	write_text("/proc/sys/kernel/pid_max", "4000000");
	write_text("/proc/sys/kernel/ns_last_pid", "3000000");
	for (int count = 0; count < 560; count++)
		spawn(stay_idle, NULL);
	work = spawn_scattered_writer(NVM_NODE);
	CHECK(!is_target(work->pid));
	CHECK_TEXT(shell("memosctl status"), format("%d", work->pid));
	set_knob("enabled", 1);
	shell(format("memosctl record --pid %d --duration 0.1 /tmp/one.rec", work->pid));
	CHECK_OP(memos_try_write("targets/remove_pid", format("%d", work->pid)), ==, 0);
}

CASE(recordings_that_overlap_or_are_killed_leave_nothing_behind)
{
	pid_t watched = spawn(stay_idle, NULL), recorders[2];

	memos_load("");
	for (int at = 0; at < 2; at++) {
		recorders[at] = spawn(become, format("memosctl record --no-migrate --pid %d /tmp/%d",
						     watched, at));
		WAIT_FOR_OP(gauge("migration_pauses"), ==, at + 1);
	}
	WAIT_FOR(is_target(watched));
	signal_and_wait(recorders[0], SIGKILL);
	CHECK(activity_is("migration_off"));
	signal_and_wait(recorders[1], SIGKILL);
	CHECK(activity_is("no_target"));
	CHECK_OP(gauge("migration_pauses"), ==, 0);
	CHECK_OP(knob("migrate_enabled"), ==, 1);
}
