// SPDX-License-Identifier: GPL-2.0
#include <sys/mman.h>

#include "memos_test.h"

#define WORDS		(PAGE / (long)sizeof(uint64_t))
#define HUGE_BYTES	(HUGE_PAGES * PAGE)
#define WRITER_PAGES	(8 * MIB_PAGES)

static void *map_aligned(long pages, int flags, int fd)
{
	/* The rest of the reservation keeps neighbouring mappings from merging. */
	uintptr_t space = MUST(mmap(NULL, pages * PAGE + 2 * HUGE_BYTES, PROT_NONE,
				    MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE, -1, 0));
	void *base = (void *)((space + HUGE_BYTES) & -HUGE_BYTES);

	MUST(mmap(base, pages * PAGE, PROT_READ | PROT_WRITE, flags | MAP_FIXED, fd, 0));
	MUST(madvise(base, pages * PAGE, MADV_NOHUGEPAGE));
	return base;
}

void *map_anonymous(long pages)
{
	return map_aligned(pages, MAP_PRIVATE | MAP_ANONYMOUS, -1);
}

void *map_file(int fd, long pages)
{
	MUST(ftruncate(fd, pages * PAGE));
	return map_aligned(pages, MAP_SHARED, fd);
}

/* A page's n-th write adds 1 to its word n % WORDS, so a lost write stays visible. zswap can pack it. */
static uint64_t expected_word(long page, long word, uint32_t writes)
{
	return (page + 1) * 0x9e3779b97f4a7c15 + ((uint64_t)word << 48) +
	       writes / WORDS + (word < writes % WORDS);
}

static uint64_t *words_of(const struct workload *work, long page)
{
	return work->base + page * PAGE;
}

struct workload *workload_over(void *base, long pages, int node)
{
	struct workload *work = calloc(1, sizeof(*work));

	work->base = base;
	work->pages = pages;
	work->roles = calloc(pages, sizeof(*work->roles));
	work->writes = calloc(pages, sizeof(*work->writes));
	if (node >= 0)
		set_thread_policy(MPOL_BIND, NODE(node));
	for (long page = 0; page < pages; page++)
		for (long word = 0; word < WORDS; word++)
			words_of(work, page)[word] = expected_word(page, word, 0);
	if (node >= 0)
		set_thread_policy(MPOL_DEFAULT, 0);
	return work;
}

struct workload *workload_new(long pages, int node)
{
	void *base = map_anonymous(pages);
	struct workload *work;

	if (node < 0)
		return workload_over(base, pages, node);
	/* A thread's policy would put the kernel's slabs on the node too, where they look like a leak. */
	set_range_policy(base, pages, MPOL_BIND, NODE(node));
	work = workload_over(base, pages, -1);
	set_range_policy(base, pages, MPOL_DEFAULT, 0);
	return work;
}

static long count_role(const struct workload *work, enum role role)
{
	long count = 0;

	for (long page = 0; page < work->pages; page++)
		count += work->roles[page] == role;
	return count;
}

void workload_scatter(struct workload *work, enum role role, long count)
{
	static unsigned short seed[3] = { 1, 2, 3 };

	CHECK_OP(count, <=, count_role(work, IDLE));
	while (count) {
		long page = nrand48(seed) % work->pages;

		if (work->roles[page] == IDLE) {
			workload_assign(work, role, page, 1);
			count--;
		}
	}
}

void workload_assign(struct workload *work, enum role role, long first, long count)
{
	CHECK_OP(first + count, <=, work->pages);
	for (long page = first; page < first + count; page++)
		__atomic_store_n(&work->roles[page], role, __ATOMIC_RELAXED);
}

void workload_write_page(struct workload *work, long page)
{
	words_of(work, page)[work->writes[page]++ % WORDS]++;
}

static void check_word(const struct workload *work, long page, long word)
{
	uint64_t found = __atomic_load_n(&words_of(work, page)[word], __ATOMIC_RELAXED);
	uint64_t expected = expected_word(page, word, work->writes[page]);

	if (found != expected)
		FAIL("page %ld, written %u times, holds %#lx in word %ld, not %#lx",
		     page, work->writes[page], found, word, expected);
}

static void *play_roles(void *argument)
{
	struct workload *work = argument;

	while (!__atomic_load_n(&work->stopping, __ATOMIC_RELAXED)) {
		for (long page = 0; page < work->pages; page++) {
			enum role role = __atomic_load_n(&work->roles[page], __ATOMIC_RELAXED);

			if (role == WRITE_HOT)
				workload_write_page(work, page);
			else if (role == READ_HOT)
				check_word(work, page, work->sweeps % WORDS);
		}
		__atomic_add_fetch(&work->sweeps, 1, __ATOMIC_RELAXED);
		/* Far shorter than a sample, and leaves the CPU to others. */
		sleep_ms(2);
	}
	return NULL;
}

void workload_start(struct workload *work)
{
	work->stopping = false;
	CHECK_OP(pthread_create(&work->thread, NULL, play_roles, work), ==, 0);
}

void workload_stop(struct workload *work)
{
	if (!work->thread)
		return;
	__atomic_store_n(&work->stopping, true, __ATOMIC_RELAXED);
	CHECK_OP(pthread_join(work->thread, NULL), ==, 0);
	work->thread = 0;
}

void workload_read(const struct workload *work, enum role role)
{
	for (long page = 0; page < work->pages; page++)
		if (work->roles[page] == role)
			__atomic_load_n((char *)work->base + page * PAGE, __ATOMIC_RELAXED);
}

void workload_verify(struct workload *work)
{
	workload_stop(work);
	for (long page = 0; page < work->pages; page++)
		for (long word = 0; word < WORDS; word++)
			check_word(work, page, word);
}

long count_on(const struct workload *work, enum role role, int node)
{
	int *nodes = malloc(work->pages * sizeof(*nodes));
	long count = 0;

	nodes_of_pages(work->pid, work->base, work->pages, nodes);
	for (long page = 0; page < work->pages; page++)
		count += work->roles[page] == role && nodes[page] == node;
	free(nodes);
	return count;
}

long percent_on(const struct workload *work, enum role role, int node)
{
	long total = count_role(work, role);

	CHECK_OP(total, >, 0);
	return count_on(work, role, node) * 100 / total;
}

struct workload *start_scattered_writer(int node)
{
	struct workload *work = workload_new(WRITER_PAGES, node);

	workload_scatter(work, WRITE_HOT, MIB_PAGES);
	workload_start(work);
	return work;
}

struct remote_writer {
	int node;
	bool running;
	struct workload work;
	uint8_t roles[WRITER_PAGES];
};

static void run_remote_writer(void *argument)
{
	struct remote_writer *remote = argument;

	remote->work = *start_scattered_writer(remote->node);
	memcpy(remote->roles, remote->work.roles, sizeof(remote->roles));
	remote->work.roles = remote->roles;
	remote->work.pid = getpid();
	__atomic_store_n(&remote->running, true, __ATOMIC_RELEASE);
	stay_idle(NULL);
}

struct workload *spawn_scattered_writer(int node)
{
	struct remote_writer *remote = shared_memory(sizeof(*remote));

	remote->node = node;
	spawn(run_remote_writer, remote);
	WAIT_FOR(__atomic_load_n(&remote->running, __ATOMIC_ACQUIRE));
	return &remote->work;
}

void wait_for_writes_on(const struct workload *work, int node)
{
	WAIT_FOR_OP(percent_on(work, WRITE_HOT, node), >=, 95);
}

long percent_seen(const struct workload *work, enum role role,
		  bool (*test)(const struct memos_page *state))
{
	struct memos_page *states = malloc(work->pages * sizeof(*states));
	long count = read_page_states(work->pid, work->base, work->pages, states);
	long total = count_role(work, role), passed = 0;

	CHECK_OP(total, >, 0);
	for (long i = 0; i < count; i++) {
		long page = (states[i].address - (uintptr_t)work->base) / PAGE;

		if (work->roles[page] == role && test(&states[i]))
			passed += states[i].pages;
	}
	free(states);
	return passed * 100 / total;
}

bool seen_cold(const struct memos_page *state)
{
	return state->domain == MEMOS_DOMAIN_COLD && !(state->flags & MEMOS_PAGE_HOT);
}

bool seen_written(const struct memos_page *state)
{
	return state->domain == MEMOS_DOMAIN_WD;
}
