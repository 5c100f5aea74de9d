// SPDX-License-Identifier: GPL-2.0
// guest: --fast 256M --slow 512M --disk 64M
/* What an unprivileged user can do and read. tests/scale/ times the same neighbour. */
#include <glob.h>
#include <sys/syscall.h>

#include "street.h"

#define HOT_SETS 3

/* Under emulation, the deeds between two bursts can outlast one wait. */
static void wait_for_burst(const struct neighbour *neighbour)
{
	long bursts = __atomic_load_n(&neighbour->bursts, __ATOMIC_RELAXED);

	while (__atomic_load_n(&neighbour->bursts, __ATOMIC_RELAXED) == bursts) {
		long deeds = __atomic_load_n(&neighbour->deeds, __ATOMIC_RELAXED);

		WAIT_FOR_OP(__atomic_load_n(&neighbour->deeds, __ATOMIC_RELAXED), >, deeds);
	}
}

CASE(a_hostile_neighbour_harms_nobody)
{
	struct street street = street_open(HOSTILE, 1, 100);
	long spare_pages = cache_charged_on(street.unprotected->cgroup, DRAM_NODE);

	for (int set = 0; set < HOT_SETS; set++) {
		struct workload *work = workload_new(QUIET_HOT_PAGES, NVM_NODE);

		workload_assign(work, WRITE_HOT, 0, work->pages);
		workload_start(work);
		WAIT_FOR_OP(percent_on(work, WRITE_HOT, DRAM_NODE), >=, 90);
		wait_for_burst(street.neighbour);
		WAIT_FOR_OP(charged_on(NOISY, DRAM_NODE), <=, NOISY_CEILING_PAGES * 11 / 10);
		CHECK_OP(percent_on(work, WRITE_HOT, DRAM_NODE), >=, 90);
		workload_verify(work);
	}
	CHECK_OP(neighbour_rounds(street.neighbour), >=, 1);
	/* So DRAM was short. */
	CHECK_OP(cache_charged_on(street.unprotected->cgroup, DRAM_NODE), <, spare_pages - MIB_PAGES);
	CHECK_OP(street_close(&street), ==, 0);
}

/* The bare system call changes this thread alone, which loses its capabilities meanwhile. */
static char *read_as_nobody(const char *file)
{
	char *text;

	MUST(syscall(SYS_setresuid, -1, NOBODY, -1));
	text = try_read(format(MEMOS_SYSFS "%s", file));
	MUST(syscall(SYS_setresuid, -1, 0, -1));
	return text ?: "refused";
}

/* The first file that says something else to root, or NULL. */
static char *disagreement(void)
{
	glob_t files;

	CHECK(!glob(MEMOS_SYSFS "{,state/,stats/}*", GLOB_BRACE | GLOB_MARK, NULL, &files));
	CHECK_OP(files.gl_pathc, >, 90);
	for (size_t i = 0; i < files.gl_pathc; i++) {
		char *file = files.gl_pathv[i] + strlen(MEMOS_SYSFS);

		if (file[strlen(file) - 1] != '/' && !strstr(file, "age_ms") &&
		    strcmp(read_as_nobody(file), memos_read(file)))
			return format("%s is %s for root, and %s for others", file, memos_read(file),
				      read_as_nobody(file));
	}
	return NULL;
}

/* The loop may be ending a pass. */
static void check_all_read_the_same(void)
{
	for (long deadline_ms = now_ms() + PATIENCE_MS; disagreement(); sleep_ms(50))
		if (now_ms() > deadline_ms)
			FAIL("%s", disagreement());
}

CASE(an_unprivileged_reader_sees_true_values)
{
	struct workload *work = start_scattered_writer(NVM_NODE);
	long age_ms;

	memos_load("");
	CHECK_TEXT(read_as_nobody("state/activity"), "no_target");
	CHECK_TEXT(read_as_nobody("tenants/0"), "refused");
	check_all_read_the_same();
	/* Nothing wakes the loop for this. */
	set_for_case("/proc/sys/kernel/numa_balancing", "1");
	CHECK_TEXT(read_as_nobody("state/numa_balancing"), "1");
	write_text("/proc/sys/kernel/numa_balancing", "0");
	set_knob("swap_gain_percent", 321);
	CHECK_TEXT(read_as_nobody("swap_gain_percent"), "321");

	set_knob("migrate_enabled", 0);
	add_target(getpid());
	CHECK_TEXT(read_as_nobody("state/activity"), "migration_off");
	WAIT_FOR_OP(atol(read_as_nobody("state/slow_hot_wd_pages")), >=, MIB_PAGES);
	/* Each pass then reads DRAM too. */
	never_rest();
	set_knob("migrate_enabled", 1);
	wait_for_writes_on(work, DRAM_NODE);
	WAIT_FOR_OP(atol(read_as_nobody("state/fast_hot_wd_pages")), >=, MIB_PAGES * 95 / 100);

	/* No pass ends from here on. */
	set_knob("sample_interval_ms", 60000);
	WAIT_FOR_OP(gauge("view_age_ms"), >=, 500);
	check_all_read_the_same();
	age_ms = gauge("view_age_ms");
	/* The copy is dated a moment after it was made. */
	CHECK_OP(atol(read_as_nobody("state/view_age_ms")), >=, age_ms - 100);
	age_ms = atol(read_as_nobody("state/view_age_ms"));
	CHECK_OP(age_ms, <=, gauge("view_age_ms") + 1);

	set_knob("enabled", 0);
	CHECK_TEXT(read_as_nobody("state/activity"), "disabled");
	check_all_read_the_same();
}
