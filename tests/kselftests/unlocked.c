// SPDX-License-Identifier: GPL-2.0
// guest: --fast 512M --slow 256M --disk 4M --flavour debug
/*
 * softdma holds every copy open at its middle. Each case then changes the
 * half that is already copied, by another route, and lets the move go on.
 */
#include <fcntl.h>
#include <signal.h>
#include <sys/mman.h>
#include <sys/ptrace.h>
#include <sys/uio.h>
#include <sys/wait.h>

#include "migration.h"

/* Enough that those which stay unchanged are still switched together. */
#define PAGES		64
/* The routes change the first half of the pages. The rest must move undisturbed. */
#define CHANGED		(PAGES / 2)
#define SECTOR		512
#define WORDS		(PAGE / (long)sizeof(uint64_t))

#define for_each_changed(page) for (int page = 0; page < CHANGED; page++)

static struct scene {
	pid_t owner;
	void *base;
	long stride;		/* in pages */
	int to;
	struct move *move;
	uint64_t expected[PAGES][WORDS];
} scene;

static uint64_t *address_of(int page)
{
	return scene.base + page * scene.stride * PAGE;
}

static long span(int pages)
{
	return pages * scene.stride * PAGE;
}

/* A value that the page has never held, which its first word is now expected to. */
static uint64_t next_value(int page)
{
	return ++scene.expected[page][0];
}

static void fill_pages(void)
{
	set_range_policy(scene.base, PAGES * scene.stride, MPOL_BIND, NODE(!scene.to));
	for (int page = 0; page < PAGES; page++)
		memcpy(address_of(page), scene.expected[page], PAGE);
	set_range_policy(scene.base, PAGES * scene.stride, MPOL_DEFAULT, 0);
}

static void hold_move(void)
{
	struct memos_migrate request =
		move_request(scene.base, PAGES * scene.stride, scene.to, MEMOS_ENGINE_DMA);

	request.pid = scene.owner;
	softdma_set("hold", 1);
	scene.move = move_begin(request);
	WAIT_FOR_OP(softdma_get("held"), ==, PAGES);
}

static void hold_own_move(void)
{
	fill_pages();
	hold_move();
}

static void fill_and_stop(void *unused)
{
	fill_pages();
	raise(SIGSTOP);
}

static void hold_move_of_child(void)
{
	scene.owner = spawn(fill_and_stop, NULL);
	MUST(waitpid(scene.owner, NULL, WUNTRACED));
	hold_move();
}

static struct memos_migrate *release_move(void)
{
	softdma_set("hold", 0);
	CHECK_OP(move_end(scene.move), ==, 0);
	return &scene.move->request;
}

static void verify_contents(void)
{
	uint64_t found[WORDS];

	for (int page = 0; page < PAGES; page++) {
		struct iovec local = { found, PAGE }, remote = { address_of(page), PAGE };

		if (scene.owner)
			CHECK_OP(process_vm_readv(scene.owner, &local, 1, &remote, 1, 0), ==, PAGE);
		else
			memcpy(found, address_of(page), PAGE);
		for (long word = 0; word < WORDS; word++)
			if (found[word] != scene.expected[page][word])
				FAIL("lost write: page %d holds %#lx in word %ld, not %#lx",
				     page, found[word], word, scene.expected[page][word]);
	}
}

/* Checks the contents, and that the pages from @first on have arrived. */
static void verify(int first)
{
	verify_contents();
	for (int page = first; page < PAGES; page++)
		CHECK_OP(node_of_page(scene.owner, address_of(page)), ==, scene.to);
}

/* For a route that wrote the changed pages and left them in place. */
static void release_and_expect_discards(void)
{
	struct memos_migrate *result = release_move();

	verify(0);
	CHECK_OP(result->dma_discarded, >=, CHANGED);
	CHECK_OP(result->dma_discarded, <, PAGES);
	CHECK_OP(result->dma_copied, >, CHANGED);
}

static void play(void (*route)(void), long stride, int to)
{
	long frames = free_frames(NVM_NODE);

	scene = (struct scene){ .base = map_anonymous(PAGES * stride), .stride = stride, .to = to };
	for (long word = 0; word < PAGES * WORDS; word++)
		scene.expected[word / WORDS][word % WORDS] = (word + 1) << 20;
	route();
	if (scene.owner)
		end_process(scene.owner);
	MUST(munmap(scene.base, span(PAGES)));
	check_nothing_leaked(frames);
}

/*
 * Neighbours are switched together, and lone pages by migrate_pages(). Going
 * both ways shows a leak of either the old or the new frame on NVM.
 */
static void play_every_way(void (*route)(void))
{
	memos_load_with_dma("");
	for (int to = DRAM_NODE; to <= NVM_NODE; to++) {
		play(route, 1, to);
		play(route, HUGE_PAGES, to);
	}
	CHECK_OP(counter("dma_timeouts") + counter("dma_errors"), ==, 0);
}

#define ROUTE(name)					\
	static void route_##name(void);			\
	CASE(name) { play_every_way(route_##name); }	\
	static void route_##name(void)

static void store(void)
{
	for_each_changed(page)
		*address_of(page) = next_value(page);
}

ROUTE(reads_do_not_disturb_a_copy)
{
	struct memos_migrate *result;

	hold_own_move();
	verify_contents();
	result = release_move();
	verify(0);
	CHECK_OP(result->dma_copied, ==, PAGES);
}

ROUTE(store_during_copy)
{
	hold_own_move();
	store();
	release_and_expect_discards();
}

ROUTE(read_into_page_during_copy)
{
	int ends[2];

	MUST(pipe(ends));
	hold_own_move();
	for_each_changed(page) {
		MUST(write(ends[1], &(uint64_t){ next_value(page) }, sizeof(uint64_t)));
		MUST(read(ends[0], address_of(page), sizeof(uint64_t)));
	}
	release_and_expect_discards();
}

ROUTE(process_vm_writev_during_copy)
{
	hold_move_of_child();
	for_each_changed(page) {
		uint64_t value = next_value(page);
		struct iovec local = { &value, sizeof(value) };
		struct iovec remote = { address_of(page), sizeof(value) };

		MUST(process_vm_writev(scene.owner, &local, 1, &remote, 1, 0));
	}
	release_and_expect_discards();
}

ROUTE(ptrace_during_copy)
{
	hold_move_of_child();
	MUST(ptrace(PTRACE_SEIZE, scene.owner, NULL, NULL));
	MUST(waitpid(scene.owner, NULL, 0));
	for_each_changed(page)
		MUST(ptrace(PTRACE_POKEDATA, scene.owner, address_of(page), next_value(page)));
	release_and_expect_discards();
}

ROUTE(o_direct_during_copy)
{
	void *sector = map_anonymous(1);
	int disk = MUST(open(DISK, O_RDWR | O_DIRECT));

	hold_own_move();
	for_each_changed(page) {
		next_value(page);
		memcpy(sector, scene.expected[page], SECTOR);
		MUST(pwrite(disk, sector, SECTOR, 0));
		MUST(pread(disk, address_of(page), SECTOR, 0));
	}
	release_and_expect_discards();
}

static struct ring *pin_and_write(void)
{
	static void *pages[CHANGED];
	struct ring *ring;

	for_each_changed(page)
		pages[page] = address_of(page);
	ring = pin_pages(pages, CHANGED);
	for_each_changed(page)
		write_through_pin(ring, page, next_value(page));
	return ring;
}

ROUTE(long_term_pin_during_copy)
{
	struct ring *ring;

	hold_own_move();
	ring = pin_and_write();
	CHECK_OP(release_move()->skipped[MEMOS_SKIP_PINNED], ==, CHANGED);
	/* The pins must still lead to the frames that the process sees. */
	for_each_changed(page)
		write_through_pin(ring, page, next_value(page));
	verify(CHANGED);
	unpin_pages(ring);
}

ROUTE(io_uring_buffers_come_and_go_during_copy)
{
	hold_own_move();
	unpin_pages(pin_and_write());
	release_and_expect_discards();
}

static void verify_when_woken(void *unused)
{
	raise(SIGSTOP);
	verify(0);
}

ROUTE(fork_during_copy)
{
	pid_t child;

	hold_own_move();
	store();
	child = spawn(verify_when_woken, NULL);
	MUST(waitpid(child, NULL, WUNTRACED));
	/* The parent gets new frames, and leaves those being copied to the child. */
	store();
	release_move();
	verify(CHANGED);
	MUST(kill(child, SIGCONT));
	join(child);
}

/* The changed pages were dropped. Every other one gets a new frame. */
static void store_in_dropped_pages(void)
{
	for_each_changed(page) {
		memset(scene.expected[page], 0, PAGE);
		if (page % 2)
			*address_of(page) = next_value(page);
	}
}

ROUTE(munmap_during_copy)
{
	hold_own_move();
	MUST(munmap(scene.base, span(CHANGED)));
	MUST(mmap(scene.base, span(CHANGED), PROT_READ | PROT_WRITE,
		  MAP_PRIVATE | MAP_ANONYMOUS | MAP_FIXED_NOREPLACE, -1, 0));
	MUST(madvise(scene.base, span(CHANGED), MADV_NOHUGEPAGE));
	store_in_dropped_pages();
	CHECK_OP(pages_moved_by(release_move()), ==, PAGES - CHANGED);
	verify(CHANGED);
}

ROUTE(madv_dontneed_during_copy)
{
	hold_own_move();
	MUST(madvise(scene.base, span(CHANGED), MADV_DONTNEED));
	store_in_dropped_pages();
	CHECK_OP(pages_moved_by(release_move()), ==, PAGES - CHANGED);
	verify(CHANGED);
}

ROUTE(mremap_during_copy)
{
	void *elsewhere = map_anonymous(PAGES * scene.stride);

	hold_own_move();
	for (int page = 0; page < CHANGED; page += 2)
		*address_of(page) = next_value(page);
	MUST(mremap(scene.base, span(PAGES), span(PAGES), MREMAP_MAYMOVE | MREMAP_FIXED, elsewhere));
	scene.base = elsewhere;
	for (int page = 1; page < CHANGED; page += 2)
		*address_of(page) = next_value(page);
	CHECK_OP(release_move()->dma_discarded, >=, CHANGED);
	verify(0);
}

/* With memory to spare nothing is dropped, so the page must not go back to older contents. */
ROUTE(madv_free_during_copy)
{
	hold_own_move();
	store();
	MUST(madvise(scene.base, span(CHANGED), MADV_FREE));
	release_and_expect_discards();
}

ROUTE(mprotect_during_copy)
{
	hold_own_move();
	store();
	MUST(mprotect(scene.base, span(PAGES), PROT_READ));
	MUST(mprotect(scene.base, span(CHANGED / 3), PROT_NONE));
	CHECK_OP(release_move()->dma_discarded, >=, CHANGED);
	/* The new frames are no more writable than the old ones. */
	for (int page = 0; page < PAGES; page++)
		CHECK(getcwd((char *)address_of(page), PAGE) == NULL && errno == EFAULT);
	MUST(mprotect(scene.base, span(PAGES), PROT_READ));
	verify(0);
}

ROUTE(mlock_during_copy)
{
	hold_own_move();
	store();
	MUST(mlock2(scene.base, span(PAGES), MLOCK_ONFAULT));
	/* A caller that changes CPU within mlock leaves pages in a batch, where they count as busy. */
	drain_lru_batches();
	CHECK_OP(release_move()->dma_discarded, >=, CHANGED);
	verify(0);
}

ROUTE(sampling_takes_the_dirty_bit_during_copy)
{
	set_knob("migrate_enabled", 0);
	never_rest();
	hold_own_move();
	store();
	add_target(getpid());
	wait_passes(1);
	memos_write("targets/remove_pid", format("%d", getpid()));
	release_and_expect_discards();
}

ROUTE(exit_during_copy)
{
	hold_move_of_child();
	end_process(scene.owner);
	scene.owner = 0;
	softdma_set("hold", 0);
	move_end(scene.move);
	CHECK(scene.move->error == 0 || scene.move->error == ESRCH);
	CHECK_OP(pages_moved_by(&scene.move->request), ==, 0);
}

ROUTE(pages_written_in_every_round_go_by_cpu)
{
	long retries = knob("dma_retries");
	struct memos_migrate *result;

	hold_own_move();
	store();
	for (long round = 1; round <= retries; round++) {
		long copied = softdma_get("copied") + softdma_get("held");

		softdma_set("hold", 1 + round);
		WAIT_FOR(softdma_get("copied") == copied && softdma_get("held") == CHANGED);
		store();
	}
	result = release_move();
	verify(0);
	CHECK_OP(result->dma_discarded, ==, (1 + retries) * CHANGED);
	CHECK_OP(result->cpu_copied, ==, CHANGED);
	CHECK_OP(result->dma_copied, ==, PAGES - CHANGED);
}
