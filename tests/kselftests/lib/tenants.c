// SPDX-License-Identifier: GPL-2.0
#include <fcntl.h>
#include <glob.h>
#include <sys/mman.h>

#include "tenants.h"

/* Debian 12's headers are older than this call. */
#define SYS_CACHESTAT 451

void set_limits(const char *cgroup, const char *limits)
{
	memos_write("targets/limit_cgroup", format("%s %s", limits, cgroup));
}

bool tenant_says(const char *cgroup, const char *line)
{
	glob_t files;

	CHECK(!glob(MEMOS_SYSFS "tenants/*", 0, NULL, &files));
	for (size_t i = 0; i < files.gl_pathc; i++) {
		char *text = format("\n%s\n", read_text(files.gl_pathv[i]));

		if (strstr(text, format("\ncgroup %s\n", cgroup)))
			return strstr(text, format("\n%s\n", line));
	}
	FAIL("%s is no tenant", cgroup);
}

/* The file's first two lines are of anonymous memory and of page cache. */
static long sum_of_lines(const char *cgroup, int node, int first)
{
	char path[256], key[16], *text, *at;
	long bytes = 0;

	snprintf(path, sizeof(path), CGROUP_ROOT "%s/memory.numa_stat", cgroup);
	snprintf(key, sizeof(key), " N%d=", node);
	text = read_text(path);
	at = text;
	for (int line = 0; line < 2; line++) {
		at = strstr(at, key);
		CHECK(at);
		at += strlen(key);
		bytes += line >= first ? atol(at) : 0;
	}
	free(text);
	return bytes / PAGE;
}

long charged_on(const char *cgroup, int node)
{
	return sum_of_lines(cgroup, node, 0);
}

long cache_charged_on(const char *cgroup, int node)
{
	return sum_of_lines(cgroup, node, 1);
}

long refaults_of(const char *cgroup)
{
	return read_field(format(CGROUP_ROOT "%s/memory.stat", cgroup), "workingset_refault_file ");
}

void run_in_cgroup(const char *cgroup, void (*body)(void *), void *argument)
{
	pid_t child = MUST(fork());

	if (!child) {
		cgroup_enter(cgroup, getpid());
		body(argument);
		_exit(0);
	}
	join(child);
}

bool read_file(const struct cached_file *file)
{
	for (long page = 0, word; page < file->pages; page++) {
		CHECK_OP(pread(file->fd, &word, sizeof(word), page * PAGE), ==, sizeof(word));
		CHECK_OP(word, ==, 0);
	}
	return true;
}

static void read_whole(void *file)
{
	read_file(file);
}

bool read_file_as_owner(const struct cached_file *file)
{
	run_in_cgroup(file->cgroup, read_whole, (void *)file);
	return true;
}

static void bring_in(void *argument)
{
	struct cached_file *file = argument;

	if (file->node >= 0)
		set_thread_policy(MPOL_BIND, NODE(file->node));
	/* A tmpfs caches no holes, and only it has seals. */
	if (fcntl(file->fd, F_GET_SEALS) >= 0)
		for (long page = 0; page < file->pages; page++)
			CHECK_OP(pwrite(file->fd, "", 1, page * PAGE), ==, 1);
	else
		read_file(file);
}

struct cached_file *cache_file(const char *cgroup, const char *folder, long pages, int node)
{
	struct cached_file *file = malloc(sizeof(*file));

	*file = (struct cached_file){ cgroup, MUST(open(folder, O_RDWR | O_TMPFILE, 0644)), node, pages };
	MUST(ftruncate(file->fd, pages * PAGE));
	run_in_cgroup(cgroup, bring_in, file);
	return file;
}

long pages_cached(const struct cached_file *file)
{
	struct { uint64_t offset, bytes; } range = { 0, file->pages * PAGE };
	struct { uint64_t cached, dirty, writeback, evicted, recently_evicted; } pages;

	MUST(syscall(SYS_CACHESTAT, file->fd, &range, &pages, 0));
	return pages.cached;
}

long file_pages_on(const struct cached_file *file, int node)
{
	long bytes = file->pages * PAGE, count;
	void *base;

	CHECK_OP(pages_cached(file), ==, file->pages);
	base = (void *)MUST(mmap(NULL, bytes, PROT_READ, MAP_SHARED | MAP_POPULATE, file->fd, 0));
	count = pages_on_node(0, base, file->pages, node);
	MUST(munmap(base, bytes));
	return count;
}

static void write_all(void *argument)
{
	struct workload *remote = argument, *work = workload_new(remote->pages, NVM_NODE);

	workload_assign(work, WRITE_HOT, 0, work->pages);
	workload_start(work);
	__atomic_store_n(&remote->base, work->base, __ATOMIC_RELEASE);
	stay_idle(NULL);
}

struct workload *spawn_hot_writer(long pages)
{
	struct workload *remote = shared_memory(sizeof(*remote));

	remote->pages = pages;
	remote->roles = memset(malloc(pages), WRITE_HOT, pages);
	remote->pid = spawn(write_all, remote);
	WAIT_FOR(__atomic_load_n(&remote->base, __ATOMIC_ACQUIRE));
	return remote;
}
