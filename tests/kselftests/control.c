// SPDX-License-Identifier: GPL-2.0
// guest: --fast 256M --slow 256M
/* Bad input, permissions, switching off and unloading. */
#include <fcntl.h>
#include <glob.h>
#include <grp.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include "memos_test.h"

#define ABSENT_PID	"30999"
#define NOBODY		65534

static glob_t find_files(const char *pattern)
{
	glob_t found;

	CHECK(!glob(pattern, GLOB_MARK | GLOB_BRACE, NULL, &found));
	return found;
}

static bool is_folder(const char *path)
{
	return path[strlen(path) - 1] == '/';
}

/* All knobs, targets and limits as one text. */
static char *settings(void)
{
	glob_t files = find_files(MEMOS_SYSFS "{*,targets/pids,targets/cgroups,bandwidth/*}");
	char *text = "";

	for (size_t i = 0; i < files.gl_pathc; i++)
		if (!is_folder(files.gl_pathv[i]))
			text = format("%s%s=%s\n", text, strrchr(files.gl_pathv[i], '/'),
				      read_text(files.gl_pathv[i]));
	return format("%s%s", text, shell("grep -hE 'floor|ceil|prio' " MEMOS_SYSFS "tenants/*"));
}

static void check_refused(const char *file, const char *value, int expected)
{
	int error = memos_try_write(file, value);

	if (error != expected)
		FAIL("\"%s\" into %s: %s, not %s", value, file, strerror(error), strerror(expected));
}

CASE(every_knob_refuses_what_is_no_number_in_its_range)
{
	/* The long ones are 2^32 - 1, and what wraps to 1 in 32 and 64 bits. */
	static const char * const values[] = {
		"\n", "many", "1x", "1 1", "1.5", "-1", "\xff", "4294967295", "4294967297",
		"18446744073709551617",
	};
	glob_t files;
	char *before;

	memos_load("");
	before = settings();
	files = find_files(MEMOS_SYSFS "*");
	for (size_t i = 0; i < files.gl_pathc; i++) {
		char *name = files.gl_pathv[i] + strlen(MEMOS_SYSFS);

		if (is_folder(name))
			continue;
		for (size_t v = 0; v < ARRAY_SIZE(values); v++)
			check_refused(name, values[v], EINVAL);
		memos_write(name, format("%s\n", memos_read(name)));
	}
	CHECK_TEXT(settings(), before);
}

CASE(knobs_take_the_ends_of_their_range_and_no_more)
{
	static const struct { const char *name; long least, most; } ranges[] = {
		{ "enabled", 0, 1 }, { "sample_percent", 1, 100 }, { "k_len", 1, 8 },
	};

	memos_load("");
	for (size_t i = 0; i < ARRAY_SIZE(ranges); i++) {
		const char *name = ranges[i].name;

		set_knob(name, ranges[i].least);
		check_refused(name, format("%ld", ranges[i].least - 1), EINVAL);
		CHECK_OP(knob(name), ==, ranges[i].least);
		set_knob(name, ranges[i].most);
		check_refused(name, format("%ld", ranges[i].most + 1), EINVAL);
		CHECK_OP(knob(name), ==, ranges[i].most);
	}
	check_refused("window_len", "9", EINVAL);
	check_refused("samples_per_pass", "0", EINVAL);
}

CASE(contradictory_knobs_get_einval)
{
	char *before;

	memos_load("");
	set_knob("wd_thr", 3);
	set_knob("wd_high_thr", 5);
	set_knob("window_len", 6);
	before = settings();
	kernel_log();
	check_refused("wd_thr", "6", EINVAL);
	CHECK_TEXT(kernel_log(), "wd_high_thr");
	check_refused("wd_high_thr", "2", EINVAL);
	check_refused("wd_high_thr", "7", EINVAL);
	check_refused("window_len", "4", EINVAL);
	check_refused("k_len", "7", EINVAL);
	CHECK_TEXT(settings(), before);
}

CASE(field_15_an_absent_pid_is_named_and_changes_nothing)
{
	char *before, *output;

	memos_load("");
	add_target(spawn(stay_idle, NULL));
	before = settings();
	kernel_log();
	check_refused("targets/add_pid", ABSENT_PID, ESRCH);
	CHECK_TEXT(kernel_log(), ABSENT_PID);
	check_refused("targets/remove_pid", ABSENT_PID, ESRCH);
	check_refused("targets/remove_pid", format("%d", getpid()), ESRCH);
	check_refused("targets/add_pid", "0", EINVAL);
	check_refused("targets/add_pid", "-1", EINVAL);
	check_refused("targets/add_pid", "init", EINVAL);
	check_refused("targets/add_pid", format("%d", kmemosd_pid()), EINVAL);
	/* This would be pid 1 if it were cut to 32 bits. */
	CHECK(memos_try_write("targets/add_pid", "4294967297"));
	CHECK_OP(try_shell("memosctl migrate --to fast --pid " ABSENT_PID, &output), ==, 1);
	CHECK_TEXT(output, ABSENT_PID);
	CHECK_TEXT(settings(), before);
}

CASE(field_15_an_absent_cgroup_is_named_and_changes_nothing)
{
	char *before;

	memos_load("");
	cgroup_create("/present");
	before = settings();
	kernel_log();
	check_refused("targets/add_cgroup", "/absent", ENOENT);
	CHECK_TEXT(kernel_log(), "/absent");
	check_refused("targets/add_cgroup", "present", EINVAL);
	check_refused("targets/remove_cgroup", "/present", ENOENT);
	CHECK_TEXT(settings(), before);
}

CASE(field_15_an_absent_node_is_named_and_nothing_loads)
{
	kernel_log();
	CHECK_OP(module_try_load("memos", "slow_nodes=37"), ==, EINVAL);
	CHECK_TEXT(kernel_log(), "37");
	CHECK_OP(module_try_load("memos", "fast_nodes=0,41"), ==, EINVAL);
	CHECK_TEXT(kernel_log(), "41");
	CHECK_OP(module_try_load("memos", "fast_nodes=0-1 slow_nodes=1"), ==, EINVAL);
	CHECK_OP(module_try_load("memos", "fast_nodes=dram"), ==, EINVAL);
	CHECK(access(MEMOS_SYSFS, F_OK));
	memos_load("");
}

CASE(limits_that_cannot_be_met_are_refused_with_the_numbers)
{
	const char *file = "targets/limit_cgroup";
	char *before;

	cgroup_create("/a");
	cgroup_create("/b");
	memos_load("");
	memos_write("targets/add_cgroup", "/a");
	check_refused(file, "floor=1M /b", ENOENT);
	memos_write("targets/add_cgroup", "/b");
	memos_write(file, "floor=150M ceiling=1G priority=300 /a\n");
	CHECK_OP(tenant_line("/a", "effective_floor_bytes"), ==, 150 * MIB);
	CHECK_OP(tenant_line("/a", "ceiling_bytes"), ==, 1024 * MIB);
	before = settings();
	kernel_log();
	check_refused(file, "priority=1 floor=150M /b", ENOSPC);
	CHECK_TEXT(kernel_log(), "the floors add up to 307200 KiB");
	check_refused(file, "priority=1 ceiling=100M /a", EINVAL);
	CHECK_TEXT(kernel_log(), "153600 KiB exceeds its ceiling of 102400 KiB");
	check_refused(file, "floor=150 /b", EINVAL);
	check_refused(file, "priority=0 /b", EINVAL);
	check_refused(file, "weight=1 /b", EINVAL);
	check_refused(file, "floor=1M", EINVAL);
	CHECK_TEXT(settings(), before);
	memos_write("targets/remove_cgroup", "/a");
	memos_write(file, "floor=150M /b");
}

static void try_everything_as_nobody(void *unused)
{
	struct memos_resource resource = { MEMOS_CHANNEL_NVM, MEMOS_ANY, MEMOS_ANY };
	struct memos_resource_set set = { .channel_id = MEMOS_CHANNEL_NVM };
	struct memos_migrate migrate = { .flags = MEMOS_MIGRATE_WHOLE };
	struct memos_watch watch = { .flags = MEMOS_WATCH_NO_MIGRATE };
	struct memos_read_targets list = {};
	struct memos_page state;
	struct memos_read_pages query = {
		.stride = 1, .end = ~0ULL, .pages = (uintptr_t)&state, .capacity = 1,
	};
	glob_t files = find_files(MEMOS_SYSFS "{*,*/*}");
	glob_t colours = find_files(MEMOS_SYSFS "colour/*");
	int inherited = MUST(open(MEMOS_DEVICE, O_RDWR));

	MUST(setgroups(0, NULL));
	MUST(setgid(NOBODY));
	MUST(setuid(NOBODY));
	CHECK_OP(knob("enabled"), ==, 1);
	for (size_t i = 0; i < files.gl_pathc; i++)
		if (!is_folder(files.gl_pathv[i]))
			check_refused(files.gl_pathv[i] + strlen(MEMOS_SYSFS), "1", EACCES);
	for (size_t i = 0; i < colours.gl_pathc; i++)
		CHECK(!try_read(colours.gl_pathv[i]) && errno == EACCES);
	CHECK(open(MEMOS_DEVICE, O_RDONLY) < 0 && errno == EACCES);
	CHECK(ioctl(inherited, MEMOS_IOC_ALLOC_RESOURCE, &resource) < 0 && errno == EPERM);
	CHECK(ioctl(inherited, MEMOS_IOC_ALLOC_RESOURCE_SET, &set) < 0 && errno == EPERM);
	CHECK(ioctl(inherited, MEMOS_IOC_MIGRATE, &migrate) < 0 && errno == EPERM);
	CHECK(ioctl(inherited, MEMOS_IOC_READ_PAGES, &query) < 0 && errno == EPERM);
	CHECK_OP(query.count, ==, 0);
	CHECK(ioctl(inherited, MEMOS_IOC_WATCH, &watch) < 0 && errno == EPERM);
	CHECK(ioctl(inherited, MEMOS_IOC_READ_TARGETS, &list) < 0 && errno == EPERM);
}

CASE(an_unprivileged_user_changes_nothing_and_learns_no_physical_address)
{
	char *before;

	memos_load("geometry=paper");
	before = settings();
	join(spawn(try_everything_as_nobody, NULL));
	CHECK_TEXT(settings(), before);
}

/* Returns while a rate limit keeps the workload halfway to DRAM. */
static void load_and_begin_migrating(struct workload *work)
{
	long in_dram = count_on(work, WRITE_HOT, DRAM_NODE);

	memos_load("");
	set_knob("rate_limit_mib_per_s", 1);
	add_target(getpid());
	WAIT_FOR_OP(count_on(work, WRITE_HOT, DRAM_NODE), >, in_dram);
}

static struct workload *start_large_writer(void)
{
	struct workload *work = workload_new(16 * MIB_PAGES, NVM_NODE);

	workload_assign(work, WRITE_HOT, 0, work->pages);
	workload_start(work);
	return work;
}

CASE(field_14_disabling_stops_a_migration_and_enabling_resumes_it)
{
	struct workload *work = start_large_writer();
	long left_behind, samples;

	load_and_begin_migrating(work);
	set_knob("enabled", 0);
	WAIT_FOR(activity_is("disabled"));
	set_knob("rate_limit_mib_per_s", 0);
	left_behind = count_on(work, WRITE_HOT, NVM_NODE);
	samples = counter("samples");
	sleep_ms(700);
	CHECK_OP(left_behind, >, 0);
	CHECK_OP(count_on(work, WRITE_HOT, NVM_NODE), ==, left_behind);
	CHECK_OP(counter("samples"), ==, samples);
	set_knob("enabled", 1);
	wait_for_writes_on(work, DRAM_NODE);
	workload_verify(work);
}

CASE(field_14_unloading_during_migration_and_loading_again)
{
	struct workload *work = start_large_writer();

	for (int round = 0; round < 3; round++) {
		load_and_begin_migrating(work);
		memos_unload();
		CHECK(access(MEMOS_SYSFS, F_OK) && access(MEMOS_DEVICE, F_OK));
		WAIT_FOR(!kmemosd_pid());
	}
	CHECK_OP(count_on(work, WRITE_HOT, NVM_NODE), >, 0);
	memos_load("");
	CHECK(!is_target(getpid()));
	CHECK_OP(moved_pages(), ==, 0);
	add_target(getpid());
	wait_for_writes_on(work, DRAM_NODE);
	workload_verify(work);
}

CASE(field_14_unloading_after_the_target_exited_during_migration)
{
	for (int round = 0; round < 2; round++) {
		struct workload *work = spawn_scattered_writer(NVM_NODE);

		memos_load("");
		set_knob("rate_limit_mib_per_s", 1);
		add_target(work->pid);
		WAIT_FOR_OP(count_on(work, WRITE_HOT, DRAM_NODE), >, 0);
		end_process(work->pid);
		memos_unload();
	}
}

CASE(field_14_unloading_does_not_wait_out_a_sample_interval)
{
	long interval_ms = 60000, start;

	memos_load("");
	set_knob("sample_interval_ms", interval_ms);
	add_target(getpid());
	sleep_ms(300);
	start = now_ms();
	set_knob("enabled", 0);
	set_knob("enabled", 1);
	sleep_ms(300);
	memos_unload();
	CHECK_OP(now_ms() - start, <, interval_ms / 2);
}

static void check_reason(const char *word, const char *explanation)
{
	WAIT_FOR(activity_is(word));
	CHECK_TEXT(shell("memosctl status"), explanation);
}

CASE(field_16_status_says_why_nothing_migrates)
{
	struct workload *work = start_scattered_writer(NVM_NODE);

	memos_load("");
	never_rest();
	check_reason("no_target", "No process is a target");
	set_knob("enabled", 0);
	add_target(getpid());
	check_reason("disabled", "enabled knob is 0");
	set_knob("migrate_enabled", 0);
	set_knob("enabled", 1);
	check_reason("migration_off", "migrate_enabled");
	wait_for_verdicts();
	set_range_policy(work->base, work->pages, MPOL_BIND, NODE(NVM_NODE));
	set_knob("migrate_enabled", 1);
	check_reason("held", "memory policy");
	CHECK_OP(percent_on(work, WRITE_HOT, NVM_NODE), ==, 100);
	set_range_policy(work->base, work->pages, MPOL_DEFAULT, 0);
	wait_for_writes_on(work, DRAM_NODE);
	check_reason("settled", "No page on the slow tier is used enough");
}

static long occurrences(const char *text, const char *part)
{
	long count = 0;

	for (; (text = strstr(text, part)); text++)
		count++;
	return count;
}

CASE(tracepoints_report_passes_and_migrations)
{
	struct workload *work = start_scattered_writer(NVM_NODE);

	memos_load("");
	write_text(TRACING "events/memos/enable", "1");
	defer_shell("echo >" TRACING "set_event; echo >" TRACING "trace");
	add_target(getpid());
	wait_for_writes_on(work, DRAM_NODE);
	set_knob("enabled", 0);
	WAIT_FOR(activity_is("disabled"));
	WAIT_FOR_OP(occurrences(read_text(TRACING "trace"), " memos_pass: "), ==, counter("passes"));
	CHECK_TEXT(read_text(TRACING "trace"), " memos_migrate: ");
	write_text(TRACING "events/memos/enable", "0");
}
