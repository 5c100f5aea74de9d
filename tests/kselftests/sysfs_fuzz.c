// SPDX-License-Identifier: GPL-2.0
// guest: --fast 256M --slow 256M
/* Seeded random values for every writable file, and the stated limits. */
#include <fcntl.h>
#include <glob.h>
#include <sys/mman.h>
#include <sys/stat.h>
#include <time.h>

#include "memos_test.h"

#define SEED		7
#define VALUES_A_FILE	150
#define MOST_CGROUPS	64
#define MOST_EVENTS	32
/* Stepping through the ranges below page by page would take hours. */
#define QUICK_CPU_MS	5000

struct value {
	char bytes[2 * PAGE];
	size_t length;
};

static void append(struct value *value, const char *bytes, size_t length)
{
	for (; length && value->length < sizeof(value->bytes) - 1; length--)
		value->bytes[value->length++] = *bytes++;
}

static void append_piece(struct value *value)
{
	static const char * const words[] = {
		" ", "\n", "\t", "\r\n", "0", "0", "1", "1", ":", "-", "+", "0x", "/", "..", "/fuzz",
		"auto", "cpu", "dma", "1:2:0:64 ", "%s%n", "\xc3\xa9", "\xe2\x82", "18446744073709551616",
	};
	const char *word = words[lrand48() % ARRAY_SIZE(words)];
	char byte = lrand48();

	switch (lrand48() % 16) {
	case 0:
		return append(value, &byte, 1);
	case 1:
		return append(value, "", 1);
	case 2:
		for (long count = lrand48() % (PAGE + 64); count; count--)
			append(value, word, strlen(word));
		return;
	case 3 ... 5:
		word = format("%lu", (1UL << lrand48() % 64) + lrand48() % 3 - 1);
		break;
	case 6 ... 8:
		word = format("%ld", lrand48() % (2L << lrand48() % 24));
		break;
	}
	append(value, word, strlen(word));
}

static int write_random_value(const char *path, struct value *value)
{
	int fd = MUST(open(path, O_WRONLY));
	ssize_t written;

	memset(value, 0, sizeof(*value));
	do {
		append_piece(value);
	} while (!value->length || lrand48() % 2);
	written = write(fd, value->bytes, value->length);
	written = written < 0 ? -errno : written;
	close(fd);
	/* sysfs passes on no more than a page. */
	if (written > 0) {
		value->length = written;
		value->bytes[written] = '\0';
	}
	return written < 0 ? -written : 0;
}

/* Whether @value spells @shown, but for white space around it and leading zeros. */
static bool spells(const struct value *value, const char *shown)
{
	const char *space = " \t\r\n\f\v", *text = value->bytes + strspn(value->bytes, space);

	while (text[0] == '0' && text[1] >= '0' && text[1] <= '9')
		text++;
	if (strncmp(text, shown, strlen(shown)))
		return false;
	text += strlen(shown);
	return text + strspn(text, space) == value->bytes + value->length;
}

static void load_with_a_busy_target(void)
{
	srand48(SEED);
	memos_load("geometry=paper");
	add_target(getpid());
}

CASE(a_knob_takes_a_random_value_as_it_is_spelt_or_stays)
{
	struct workload *work = start_scattered_writer(NVM_NODE);
	long taken = 0, refused = 0;
	struct value value;
	glob_t files;

	load_with_a_busy_target();
	CHECK(!glob(MEMOS_SYSFS "*", GLOB_MARK, NULL, &files));
	for (size_t i = 0; i < files.gl_pathc; i++) {
		char *path = files.gl_pathv[i], *original, *shown;

		if (path[strlen(path) - 1] == '/')
			continue;
		shown = original = read_text(path);
		for (int n = 0; n < VALUES_A_FILE; n++) {
			int error = write_random_value(path, &value);
			bool is_auto = strstr(path, "_ns") && spells(&value, "auto");
			char *before = shown;

			shown = read_text(path);
			if (is_auto ? error || strcmp(shown, original) :
			    error ? error != EINVAL || strcmp(shown, before) : !spells(&value, shown))
				FAIL("\"%.60s\" into %s: %s, and %s became %s", value.bytes, path,
				     strerror(error), before, shown);
			++*(error ? &refused : &taken);
		}
		write_text(path, original);
	}
	ksft_print_msg("%ld values taken, %ld refused\n", taken, refused);
	CHECK(taken > VALUES_A_FILE && refused > VALUES_A_FILE);
	wait_for_writes_on(work, DRAM_NODE);
	workload_verify(work);
}

CASE(a_random_target_or_event_that_is_refused_changes_nothing)
{
	static const struct { const char *file, *shown; } files[] = {
		{ "targets/add_pid", "targets/pids" },
		{ "targets/remove_pid", "targets/pids" },
		{ "targets/add_cgroup", "targets/cgroups" },
		{ "targets/remove_cgroup", "targets/cgroups" },
		{ "bandwidth/fast_events", "bandwidth/fast_events" },
		{ "bandwidth/slow_events", "bandwidth/slow_events" },
	};
	struct workload *work = start_scattered_writer(NVM_NODE);
	struct value value;

	cgroup_create("/fuzz");
	load_with_a_busy_target();
	for (size_t i = 0; i < ARRAY_SIZE(files); i++) {
		char *path = format(MEMOS_SYSFS "%s", files[i].file), *shown = memos_read(files[i].shown);
		long taken = 0;

		for (int n = 0; n < 4 * VALUES_A_FILE; n++) {
			int error = write_random_value(path, &value);
			bool usual = error == EINVAL || error == ESRCH || error == ENOENT ||
				     error == ENAMETOOLONG;
			char *before = shown;

			shown = memos_read(files[i].shown);
			if (error && (!usual || strcmp(shown, before)))
				FAIL("\"%.60s\" into %s: %s, and \"%s\" became \"%s\"", value.bytes,
				     path, strerror(error), before, shown);
			taken += !error;
		}
		CHECK_OP(taken, >, 0);
	}
	add_target(getpid());
	wait_for_writes_on(work, DRAM_NODE);
	workload_verify(work);
}

CASE(a_random_limit_is_refused_or_leaves_the_floor_below_the_ceiling)
{
	static const char * const keys[] = { "floor", "ceiling", "priority" };
	static const char * const units[] = { "", "", "K", "M", "G", "T" };
	struct workload *work = start_scattered_writer(NVM_NODE);
	const char *tenant = MEMOS_SYSFS "tenants/1";
	long taken = 0;
	char *before;

	cgroup_create("/fuzz");
	cgroup_enter("/fuzz", getpid());
	load_with_a_busy_target();
	memos_write("targets/add_cgroup", "/fuzz");
	for (int n = 0; n < 8 * VALUES_A_FILE; n++) {
		struct value value = {};
		int error;

		append_piece(&value);
		before = read_text(tenant);
		*strstr(before, "fast_bytes") = '\0';
		error = memos_try_write("targets/limit_cgroup",
					format("%s=%.200s%s /fuzz", keys[n % 3], value.bytes,
					       units[lrand48() % ARRAY_SIZE(units)]));
		CHECK(!error || error == EINVAL || error == ENOSPC || error == ENOENT);
		if (error)
			CHECK_TEXT(read_text(tenant), before);
		else if (!strstr(read_text(tenant), "ceiling_bytes max"))
			CHECK_OP(read_field(tenant, "floor_bytes"), <=,
				 read_field(tenant, "ceiling_bytes"));
		taken += !error;
	}
	CHECK_OP(taken, >, 10);
	memos_write("targets/limit_cgroup", "floor=0 ceiling=max priority=100 /fuzz");
	wait_for_writes_on(work, DRAM_NODE);
	workload_verify(work);
}

CASE(the_65th_cgroup_and_the_33rd_event_are_refused)
{
	char *events = "", *before;

	memos_load("");
	defer_shell("rmdir " CGROUP_ROOT "/limit*");
	for (int i = 0; i <= MOST_CGROUPS; i++) {
		MUST(mkdir(format(CGROUP_ROOT "/limit%d", i), 0755));
		before = memos_read("targets/cgroups");
		CHECK_OP(memos_try_write("targets/add_cgroup", format("/limit%d", i)), ==,
			 i < MOST_CGROUPS ? 0 : ENOSPC);
	}
	CHECK(!strcmp(memos_read("targets/cgroups"), before));
	memos_write("targets/remove_cgroup", "/limit0");
	memos_write("targets/add_cgroup", format("/limit%d", MOST_CGROUPS));

	for (int i = 0; i < MOST_EVENTS; i++)
		events = format("%s 1:2:0:64", events);
	memos_write("bandwidth/fast_events", events);
	before = memos_read("bandwidth/fast_events");
	CHECK_OP(memos_try_write("bandwidth/fast_events", format("%s 1:2:0:64", events)), ==, EINVAL);
	CHECK(!strcmp(memos_read("bandwidth/fast_events"), before));
}

CASE(the_cost_of_a_range_follows_its_resident_pages_not_its_size)
{
	long bytes = 1L << 45;
	char *sparse = (char *)MUST(mmap(NULL, bytes, PROT_READ | PROT_WRITE,
					 MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
	struct memos_migrate request = { .channel_id = MEMOS_CHANNEL_NVM, .end = -PAGE };
	struct memos_page states[2];
	struct memos_read_pages query = {
		.stride = 1, .start = (uintptr_t)sparse, .end = (uintptr_t)sparse + bytes,
		.pages = (uintptr_t)states, .capacity = ~0U,
	};
	clock_t began;

	MUST(madvise(sparse, bytes, MADV_NOHUGEPAGE));
	sparse[bytes - 1] = 1;
	memos_load("");
	began = clock();
	CHECK_OP(memos_try_ioctl(MEMOS_IOC_MIGRATE, &request), ==, EINVAL);
	CHECK_OP(moved_pages(), ==, 0);
	request.start = query.start;
	request.end = query.end;
	CHECK_OP(memos_try_ioctl(MEMOS_IOC_MIGRATE, &request), ==, 0);
	CHECK_OP(request.skipped[MEMOS_SKIP_UNTOUCHED], ==, bytes / PAGE - 1);
	CHECK_OP(node_of_page(0, sparse + bytes - 1), ==, NVM_NODE);
	CHECK_OP(memos_try_ioctl(MEMOS_IOC_READ_PAGES, &query), ==, 0);
	CHECK_OP(query.count, ==, 1);
	CHECK_OP((clock() - began) / (CLOCKS_PER_SEC / 1000), <, QUICK_CPU_MS);
}
