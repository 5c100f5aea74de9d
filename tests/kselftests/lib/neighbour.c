// SPDX-License-Identifier: GPL-2.0
/* The kernel may refuse any mischief, as when memory is short. Then it does not count as done. */
#include <fcntl.h>
#include <glob.h>
#include <grp.h>
#include <linux/io_uring.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/param.h>
#include <sys/prctl.h>
#include <sys/syscall.h>
#include <sys/uio.h>
#include <sys/wait.h>

#include "neighbour.h"

#define NODE_BITS	64
#define SWEEP_PAUSE_MS	20
/* Pins and locks each stay within the default RLIMIT_MEMLOCK. */
#define HELD_PAGES	(4 * MIB_PAGES)
#define SPARSE_BYTES	(1L << 40)
#define SPARSE_TABLES	256
#define AREAS		4000
/* How long a mischief that is a loop goes on. */
#define SPELL_MS	50

static struct neighbour *self;
static struct workload *heap;
static unsigned short dice[3];

static long roll(long sides)
{
	return nrand48(dice) % sides;
}

static bool is_set(const bool *flag)
{
	return __atomic_load_n(flag, __ATOMIC_ACQUIRE);
}

/* Children do not inherit it: a copy for each would only fill the guest. */
static char *try_map(long bytes, int flags)
{
	char *base = mmap(NULL, bytes, PROT_READ | PROT_WRITE,
			  MAP_PRIVATE | MAP_ANONYMOUS | MAP_NORESERVE | flags, -1, 0);

	if (base == MAP_FAILED)
		return NULL;
	madvise(base, bytes, MADV_DONTFORK);
	return base;
}

/* Unmaps what the mischief's last turn has left, and returns a new mapping if it is to be @on. */
static char *remap(char **base, long bytes, bool on)
{
	if (*base)
		munmap(*base, bytes);
	*base = on ? try_map(bytes, 0) : NULL;
	return *base;
}

static bool set_policies(bool on)
{
	static const int modes[] = { MPOL_BIND, MPOL_BIND, MPOL_INTERLEAVE, MPOL_PREFERRED };
	int mode = on ? modes[roll(ARRAY_SIZE(modes))] : MPOL_DEFAULT;
	unsigned long nodes = on ? NODE(DRAM_NODE) : 0;

	return !syscall(SYS_set_mempolicy, mode, &nodes, NODE_BITS) &&
	       !syscall(SYS_mbind, heap->base, heap->pages * PAGE, mode, &nodes, NODE_BITS,
			on ? MPOL_MF_MOVE : 0);
}

static bool pin(bool on)
{
	static int ring = -1;
	static char *base;
	struct io_uring_params shape = {};
	struct iovec buffer;

	if (ring < 0)
		ring = syscall(SYS_io_uring_setup, 1, &shape);
	syscall(SYS_io_uring_register, ring, IORING_UNREGISTER_BUFFERS, NULL, 0);
	buffer = (struct iovec){ remap(&base, HELD_PAGES * PAGE, on), HELD_PAGES * PAGE };
	return base && !syscall(SYS_io_uring_register, ring, IORING_REGISTER_BUFFERS, &buffer, 1);
}

static bool lock(bool on)
{
	munlockall();
	return on && !mlock(heap->base + roll(heap->pages - HELD_PAGES) * PAGE, HELD_PAGES * PAGE);
}

/* It runs now and then, so that no scan can pass over it. */
static __noreturn void be_child(long number, pid_t parent)
{
	prctl(PR_SET_PDEATHSIG, SIGKILL);
	for (long turn = number; getppid() == parent; turn++) {
		for (long page = turn % HUGE_PAGES; page < heap->pages; page += HUGE_PAGES)
			__atomic_load_n((char *)heap->base + page * PAGE, __ATOMIC_RELAXED);
		sleep_ms(1000);
	}
	_exit(0);
}

static bool fork_many(bool on)
{
	static pid_t *children;
	static long count;
	pid_t parent = getpid();

	children = children ?: calloc(self->children, sizeof(*children));
	for (long i = 0; i < count; i++)
		kill(children[i], SIGKILL);
	for (; count; count--)
		waitpid(children[count - 1], NULL, 0);
	for (; on && count < self->children; count++) {
		children[count] = fork();
		if (children[count] < 0)
			return false;
		if (!children[count])
			be_child(count, parent);
		__atomic_add_fetch(&self->deeds, 1, __ATOMIC_RELAXED);
	}
	return true;
}

static bool map_sparsely(bool on)
{
	static char *base;

	if (!remap(&base, SPARSE_BYTES, on))
		return false;
	madvise(base, SPARSE_BYTES, MADV_NOHUGEPAGE);
	for (long table = 0; table < SPARSE_TABLES; table++)
		base[table * (SPARSE_BYTES / SPARSE_TABLES)] = 1;
	return true;
}

static bool split_into_areas(bool on)
{
	static char *base;

	if (!remap(&base, AREAS * PAGE, on))
		return false;
	for (long page = 0; page < AREAS; page += 2)
		if (mprotect(base + page * PAGE, PAGE, PROT_READ))
			return false;
	for (long page = 1; page < AREAS; page += 64)
		base[page * PAGE] = 1;
	return true;
}

/* Each call holds the lock for writing while it rewrites all the heap's entries. */
static bool hold_mmap_lock(bool on)
{
	for (long until_ms = now_ms() + SPELL_MS; now_ms() < until_ms;)
		if (mprotect(heap->base, heap->pages * PAGE, PROT_READ | PROT_WRITE | PROT_EXEC) ||
		    mprotect(heap->base, heap->pages * PAGE, PROT_READ | PROT_WRITE))
			return false;
	return true;
}

/* Allocates and frees a few times, and keeps the last if it is @on. */
static bool burst(bool on)
{
	static char *base;
	long bytes = heap->pages * PAGE;

	for (long times = 1 + roll(2); times; times--) {
		if (!remap(&base, bytes, true))
			return false;
		madvise(base, bytes, roll(2) ? MADV_HUGEPAGE : MADV_NOHUGEPAGE);
		if (madvise(base, bytes, MADV_POPULATE_WRITE))
			return false;
	}
	if (!on)
		remap(&base, bytes, false);
	return true;
}

/* Pushes a part of the heap out, which makes room under the ceiling, and asks for all of it in DRAM. */
static bool move_own_pages(bool on)
{
	void **pages = malloc(heap->pages * sizeof(*pages));
	int *nodes = malloc(2 * heap->pages * sizeof(*nodes)), *status = nodes + heap->pages;
	long part = heap->pages / 8, first = roll(heap->pages - part);
	bool worked;

	for (long page = 0; page < heap->pages; page++) {
		pages[page] = heap->base + page * PAGE;
		nodes[page] = NVM_NODE;
	}
	worked = syscall(SYS_move_pages, 0, part, pages + first, nodes, status, MPOL_MF_MOVE) >= 0;
	for (long page = 0; page < heap->pages; page++)
		nodes[page] = DRAM_NODE;
	syscall(SYS_move_pages, 0, heap->pages, pages, nodes, status, MPOL_MF_MOVE);
	free(pages);
	free(nodes);
	return worked;
}

static bool read_others_file(bool on)
{
	return read_file(self->others_file);
}

static bool read_sysfs(bool on)
{
	long reads = 0, until_ms = now_ms() + SPELL_MS;
	char text[64];
	glob_t files;

	if (glob(MEMOS_SYSFS "stat[es]/*", 0, NULL, &files))
		return false;
	do {
		for (size_t i = 0; i < files.gl_pathc; i++) {
			int fd = open(files.gl_pathv[i], O_RDONLY);

			for (int again = 0; again < 8; again++)
				reads += pread(fd, text, sizeof(text), 0) > 0;
			close(fd);
		}
	} while (now_ms() < until_ms);
	globfree(&files);
	return reads;
}

/* One that lasts is turned on and off by turns, so that about half of them overlap. */
static const struct {
	bool (*commit)(bool on);
	bool lasts;
} mischiefs[MISCHIEFS] = {
	[POLICY] = { set_policies, true },
	[PINS] = { pin, true },
	[MLOCK] = { lock, true },
	[FORKS_ALIVE] = { fork_many, true },
	[SPARSE_MAPPING] = { map_sparsely, true },
	[MANY_AREAS] = { split_into_areas, true },
	[MMAP_LOCK] = { hold_mmap_lock },
	[BURST] = { burst, true },
	[MOVE_PAGES] = { move_own_pages },
	[OTHERS_FILE] = { read_others_file },
	[SYSFS_READS] = { read_sysfs },
};

/* Draws each mischief once from a shuffled deck, so that a short run has them all. */
static enum mischief draw(void)
{
	static enum mischief deck[MISCHIEFS];
	static int left;
	enum mischief drawn;
	int at;

	if (!left)
		for (; left < MISCHIEFS; left++)
			deck[left] = left;
	at = roll(left);
	drawn = deck[at];
	deck[at] = deck[--left];
	return drawn;
}

static void make_mischief(void)
{
	bool on[MISCHIEFS];

	for (int i = 0; i < MISCHIEFS; i++)
		on[i] = roll(2);
	while (!is_set(&self->stopping)) {
		enum mischief next = draw();

		on[next] = !on[next] || !mischiefs[next].lasts;
		if (mischiefs[next].commit(on[next]) && on[next])
			__atomic_add_fetch(&self->done[next], 1, __ATOMIC_RELAXED);
		__atomic_add_fetch(&self->bursts, next == BURST, __ATOMIC_RELAXED);
		__atomic_add_fetch(&self->deeds, 1, __ATOMIC_RELAXED);
		sleep_ms(roll(2 * self->pause_ms));
	}
	fork_many(false);
}

static void *write_heap(void *unused)
{
	while (!is_set(&self->stopping)) {
		for (long page = 0; page < heap->pages; page++)
			workload_write_page(heap, page);
		sleep_ms(SWEEP_PAUSE_MS);
	}
	return NULL;
}

void be_neighbour(void *neighbour)
{
	pthread_t writer;

	self = neighbour;
	memcpy(dice, &(uint64_t){ self->seed * 0x9e3779b97f4a7c15 >> 16 }, sizeof(dice));
	cgroup_enter(self->cgroup, getpid());
	MUST(setgroups(0, NULL));
	MUST(setgid(NOBODY));
	MUST(setuid(NOBODY));
	heap = workload_new(self->heap_pages, -1);
	CHECK_OP(pthread_create(&writer, NULL, write_heap, NULL), ==, 0);
	__atomic_store_n(&self->ready, true, __ATOMIC_RELEASE);
	while (!is_set(&self->unleashed) && !is_set(&self->stopping))
		sleep_ms(50);
	/* The hostile one holds a burst for half of the time. */
	if (self->hostile)
		make_mischief();
	else
		CHECK(try_map(heap->pages * PAGE / 2, MAP_POPULATE));
	CHECK_OP(pthread_join(writer, NULL), ==, 0);
	workload_verify(heap);
}

struct neighbour *neighbour_start(struct neighbour wanted)
{
	struct neighbour *neighbour = shared_memory(sizeof(*neighbour));

	*neighbour = wanted;
	neighbour->pid = spawn(be_neighbour, neighbour);
	WAIT_FOR(is_set(&neighbour->ready));
	return neighbour;
}

long neighbour_rounds(const struct neighbour *neighbour)
{
	long least = neighbour->done[0];

	for (int i = 1; i < MISCHIEFS; i++)
		least = MIN(least, neighbour->done[i]);
	return least;
}

void neighbour_stop(struct neighbour *neighbour)
{
	__atomic_store_n(&neighbour->stopping, true, __ATOMIC_RELEASE);
	join(neighbour->pid);
}
