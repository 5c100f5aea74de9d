// SPDX-License-Identifier: GPL-2.0
/* What is done to memos itself. It may be unloaded at any point of any step. */
#include <fcntl.h>
#include <glob.h>
#include <sys/ioctl.h>
#include <sys/stat.h>

#include "soak.h"

#define SOFTDMA			"/sys/module/softdma/parameters/"
#define LONG_DMA_TIMEOUT_MS	"10000"

static bool is_unloaded(int error)
{
	return error == ENOENT || error == ENODEV || error == ENXIO;
}

static void write_if_loaded(const char *file, const char *value)
{
	int error = memos_try_write(file, value);

	if (error && error != ENOMEM && !is_unloaded(error))
		FAIL("\"%s\" into %s: %s", value, file, strerror(error));
}

long counter_if_loaded(const char *name)
{
	return atol(try_read(format(MEMOS_SYSFS "stats/%s", name)) ?: "0");
}

bool ioctl_if_loaded(unsigned long request, void *argument)
{
	int fd, error;

	if (__atomic_load_n(&stage->unloading, __ATOMIC_RELAXED))
		return false;
	fd = open(MEMOS_DEVICE, O_RDWR);
	error = fd < 0 || ioctl(fd, request, argument) ? errno : 0;
	close(fd);
	/* Writers come and go, and so does free memory. */
	if (error && error != ESRCH && error != ENOMEM && !(fd < 0 && is_unloaded(error)))
		FAIL("ioctl %#lx: %s", request, strerror(error));
	return !error;
}

static pid_t pid_of(enum writer writer)
{
	return __atomic_load_n(&stage->writers[writer], __ATOMIC_RELAXED);
}

static void move_out_and_back(enum writer writer, int engine, uint64_t banks)
{
	go_ahead_of_writers();
	for (int channel = MEMOS_CHANNEL_NVM; channel >= MEMOS_CHANNEL_DRAM; channel--) {
		struct memos_migrate request = {
			.pid = pid_of(writer),
			.channel_id = channel,
			.banks = banks,
			.engine = engine,
			.flags = MEMOS_MIGRATE_WHOLE,
		};

		if (writer >= HUGETLB) {
			request.flags = 0;
			request.start = __atomic_load_n(&stage->starts[writer], __ATOMIC_RELAXED);
			request.end = request.start + HUGE_WRITER_PAGES * PAGE;
		}
		ioctl_if_loaded(MEMOS_IOC_MIGRATE, &request);
		record(EAGER_PAGES, request.cpu_copied + request.dma_copied);
		record(HUGETLB_MOVES, writer == HUGETLB ? request.cpu_copied : 0);
	}
}

void migrate_eagerly(long turn)
{
	struct memos_page states[256];
	struct memos_read_pages query = {
		.pid = pid_of(below(WRITERS)), .stride = 1 + below(64), .end = ~0ULL,
		.pages = (uintptr_t)states, .capacity = ARRAY_SIZE(states),
	};

	for (enum writer writer = 0; writer < HUGETLB; writer++)
		move_out_and_back(writer, below(3), below(8) ? 0 : 1 + below(255));
	ioctl_if_loaded(MEMOS_IOC_READ_PAGES, &query);
}

void migrate_huge_pages(long turn)
{
	for (int i = 0; i < 10; i++) {
		move_out_and_back(HUGE, MEMOS_ENGINE_AUTO, 0);
		move_out_and_back(HUGETLB, MEMOS_ENGINE_AUTO, 0);
		sleep_ms(20);
	}
}

static void make_brisk(void)
{
	static const char * const settings[][2] = {
		{ "enabled", "1" }, { "migrate_enabled", "1" }, { "channel_placement", "1" },
		{ "samples_per_pass", "2" }, { "sample_interval_ms", "40" }, { "sample_percent", "100" },
		{ "migrate_interval_ms", "1" }, { "max_backoff_ms", "0" }, { "idle_demote_ms", "300" },
		{ "sample_cpu_permille", "1000" }, { "rate_limit_mib_per_s", "0" }, { "dma_channels", "4" },
	};

	for (size_t i = 0; i < ARRAY_SIZE(settings); i++)
		write_if_loaded(settings[i][0], settings[i][1]);
}

void turn_knobs(long turn)
{
	static const char * const values[] = {
		"0", "0", "1", "1", "2", "3", "5", "8", "16", "100", "500", "cpu", "dma", "auto",
		"paper",
	};
	glob_t files;

	if (turn % 8 == 0)
		make_brisk();
	if (glob(MEMOS_SYSFS "*", 0, NULL, &files))
		return;
	for (int i = 0; i < 4; i++) {
		const char *file = files.gl_pathv[below(files.gl_pathc)];

		/* That one is upset_dma()'s. */
		if (!strstr(file, "dma_timeout_ms"))
			record(KNOB_CHANGES, !try_write(file, PICK(values)));
	}
	memos_try_write(turn % 2 ? "targets/add_pid" : "targets/remove_pid",
			format("%d", pid_of(below(WRITERS))));
	if (!glob(MEMOS_SYSFS "{state,colour,targets}/*", GLOB_BRACE, NULL, &files))
		try_read(files.gl_pathv[below(files.gl_pathc)]);
}

/* A tenant with random limits gets a writer, and another is removed with whatever it holds. */
void change_tenants(long turn)
{
	char *coming = format(TENANT_CGROUP, turn % TENANT_CGROUPS);
	char *going = format(TENANT_CGROUP, (turn + 1) % TENANT_CGROUPS);
	long floor_mib = below(32);
	pid_t writer = pid_of(below(WRITERS));

	write_if_loaded("targets/add_cgroup", coming);
	/* A floor is refused if DRAM cannot hold it, and the writer may have ended. */
	memos_try_write("targets/limit_cgroup", format("floor=%ldM ceiling=%ldM priority=%ld %s", floor_mib,
						       floor_mib + 1 + below(32), 1 + below(400), coming));
	if (writer)
		try_write(format(CGROUP_ROOT "%s/cgroup.procs", coming), format("%d", writer));
	record(TENANTS, !memos_try_write("targets/remove_cgroup", going));
}

/* Each scan looks for a target that is gone, and may find its parent half made. */
void recreate_cgroups(long turn)
{
	const char *outer = CGROUP_ROOT SOAK_CGROUP "/outer";
	const char *inner = CGROUP_ROOT SOAK_CGROUP "/outer/inner";

	for (int i = 0; i < 20; i++) {
		if (!mkdir(outer, 0755) && !mkdir(inner, 0755))
			record(CGROUPS, !memos_try_write("targets/add_cgroup", inner + strlen(CGROUP_ROOT)));
		rmdir(inner);
		rmdir(outer);
	}
}

void upset_dma(long turn)
{
	static const char * const faults[] = { "hang", "fail_every", "short_every", "refuse_every" };
	const char *fault = faults[turn % ARRAY_SIZE(faults)];
	bool hangs = !strcmp(fault, "hang");
	char *control = format(SOFTDMA "%s", fault);

	if (hangs) {
		pthread_mutex_lock(&stage->unload_lock);
		write_if_loaded("dma_timeout_ms", "100");
	}
	write_text(control, format("%ld", 1 + below(200)));
	move_out_and_back(ANONYMOUS, MEMOS_ENGINE_DMA, 0);
	sleep_ms(below(1000));
	write_text(control, "0");
	if (hangs) {
		write_if_loaded("dma_timeout_ms", LONG_DMA_TIMEOUT_MS);
		WAIT_FOR_OP(gauge("dma_quarantined_pages"), ==, 0);
		pthread_mutex_unlock(&stage->unload_lock);
	}
	/* This makes memos trust the engine again. */
	write_if_loaded("dma_channels", "4");
}

void load_for_soak(long turn)
{
	static const char * const geometries[] = {
		"geometry=paper", "geometry=haswell", "geometry=rpi4", "geometry=sandybridge",
	};
	int error;

	WAIT_FOR((error = module_try_load("memos", geometries[turn % ARRAY_SIZE(geometries)])) != ENOMEM);
	CHECK_OP(error, ==, 0);
	memos_write("dma_timeout_ms", LONG_DMA_TIMEOUT_MS);
	make_brisk();
	WAIT_FOR(!memos_try_write("targets/add_cgroup", SOAK_CGROUP));
}

/* Pages that move between the reading and the unloading go uncounted. */
void unload_and_record(void)
{
	static const char * const counters[EVENTS] = {
		[CPU_PAGES] = "cpu_copied_pages", [DMA_PAGES] = "dma_copied_pages",
		[DMA_DISCARDS] = "dma_discarded_pages", [DMA_ERRORS] = "dma_errors",
		[DMA_TIMEOUTS] = "dma_timeouts", [SAMPLES] = "samples",
	};
	long counts[EVENTS] = {};
	int error;

	__atomic_store_n(&stage->unloading, true, __ATOMIC_RELAXED);
	do {
		sleep_ms(20);
		for (int event = 0; event < EVENTS; event++)
			counts[event] = counters[event] ? counter(counters[event]) : 0;
		error = module_try_unload("memos");
	} while (error == EWOULDBLOCK);
	CHECK_OP(error, ==, 0);
	for (int event = 0; event < EVENTS; event++)
		record(event, counts[event]);
	__atomic_store_n(&stage->unloading, false, __ATOMIC_RELAXED);
}

void reload(long turn)
{
	go_ahead_of_writers();
	pthread_mutex_lock(&stage->unload_lock);
	unload_and_record();
	sleep_ms(below(300));
	load_for_soak(turn + 1);
	pthread_mutex_unlock(&stage->unload_lock);
	record(RELOADS, 1);
}
