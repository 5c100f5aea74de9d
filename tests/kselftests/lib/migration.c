// SPDX-License-Identifier: GPL-2.0
#include <fcntl.h>
#include <linux/io_uring.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <sys/uio.h>

#include "migration.h"

#define SOFTDMA		"/sys/module/softdma/parameters/"
#define DMA_DEBUG	"/sys/kernel/debug/dma-api/"

struct memos_migrate move_request(void *start, long pages, int channel, int engine)
{
	return (struct memos_migrate){
		.channel_id = channel,
		.engine = engine,
		.start = (uintptr_t)start,
		.end = (uintptr_t)start + pages * PAGE,
	};
}

long pages_moved_by(const struct memos_migrate *result)
{
	return result->cpu_copied + result->dma_copied;
}

long pages_skipped_by(const struct memos_migrate *result)
{
	long pages = 0;

	for (int why = 0; why < MEMOS_SKIP_SLOTS; why++)
		pages += result->skipped[why];
	return pages;
}

struct memos_migrate move_now(struct memos_migrate request)
{
	long pages = (request.end - request.start) / PAGE;

	CHECK_OP(memos_try_ioctl(MEMOS_IOC_MIGRATE, &request), ==, 0);
	CHECK_OP(request.start, ==, request.end);
	CHECK_OP(pages_moved_by(&request) + pages_skipped_by(&request), ==, pages);
	return request;
}

struct memos_migrate move_workload(struct workload *work, int channel, int engine)
{
	return move_now(move_request(work->base, work->pages, channel, engine));
}

static void *run_move(void *argument)
{
	struct move *move = argument;

	move->error = memos_try_ioctl(MEMOS_IOC_MIGRATE, &move->request);
	return NULL;
}

struct move *move_begin(struct memos_migrate request)
{
	struct move *move = calloc(1, sizeof(*move));

	move->request = request;
	CHECK_OP(pthread_create(&move->thread, NULL, run_move, move), ==, 0);
	return move;
}

int move_end(struct move *move)
{
	CHECK_OP(pthread_join(move->thread, NULL), ==, 0);
	return move->error;
}

void softdma_load(const char *parameters)
{
	CHECK_OP(module_try_load("softdma", parameters), ==, 0);
	defer_shell("rmmod softdma");
}

void softdma_set(const char *parameter, long value)
{
	write_text(format(SOFTDMA "%s", parameter), format("%ld", value));
}

long softdma_get(const char *parameter)
{
	return read_number(format(SOFTDMA "%s", parameter));
}

void memos_load_with_dma(const char *parameters)
{
	softdma_load("");
	memos_load(parameters);
	set_knob("dma_timeout_ms", 10000);
	CHECK(dma_is("ready"));
}

bool dma_is(const char *word)
{
	return !strcmp(memos_read("state/dma"), word);
}

void drain_lru_batches(void)
{
	/* Even an empty move does. */
	MUST(syscall(SYS_move_pages, 0, 0, NULL, &(int){ DRAM_NODE }, NULL, 0));
}

long free_frames(int node)
{
	long frames = 0, count;
	int current = -1;
	char line[256];
	FILE *zones;

	drain_lru_batches();
	write_text("/proc/sys/vm/stat_refresh", "1");
	zones = fopen("/proc/zoneinfo", "r");
	CHECK(zones);
	while (fgets(line, sizeof(line), zones)) {
		if (sscanf(line, "Node %d", &current) == 1 || current != node)
			continue;
		if (sscanf(line, " pages free %ld", &count) == 1 ||
		    sscanf(line, " count: %ld", &count) == 1)
			frames += count;
	}
	fclose(zones);
	CHECK_OP(frames, >, 0);
	return frames;
}

void check_nothing_leaked(long frames)
{
	WAIT_FOR_OP(free_frames(NVM_NODE), >=, frames);
	CHECK_OP(vmstat("nr_isolated_anon") + vmstat("nr_isolated_file"), ==, 0);
	CHECK_OP(softdma_get("faults"), ==, 0);
	/* Only the debug kernel keeps these records. */
	if (access(DMA_DEBUG, F_OK))
		return;
	CHECK_TEXT(read_text(DMA_DEBUG "disabled"), "N");
	CHECK_OP(read_number(DMA_DEBUG "error_count"), ==, 0);
	CHECK(!strstr(read_text(DMA_DEBUG "dump"), "softdma"));
}

struct ring {
	int fd;
	void *const *pages;
	struct io_uring_params shape;
};

struct ring *pin_pages(void *const *pages, int count)
{
	struct iovec *buffers = calloc(count, sizeof(*buffers));
	struct ring *ring = calloc(1, sizeof(*ring));

	for (int i = 0; i < count; i++)
		buffers[i] = (struct iovec){ pages[i], PAGE };
	ring->pages = pages;
	ring->fd = MUST(syscall(SYS_io_uring_setup, 1, &ring->shape));
	MUST(syscall(SYS_io_uring_register, ring->fd, IORING_REGISTER_BUFFERS, buffers, count));
	return ring;
}

static void *map_ring(const struct ring *ring, off_t part)
{
	return (void *)MUST(mmap(NULL, PAGE, PROT_READ | PROT_WRITE, MAP_SHARED, ring->fd, part));
}

void read_through_pin(struct ring *ring, int index, int fd, off_t offset)
{
	struct io_uring_sqe *request = map_ring(ring, IORING_OFF_SQES);
	void *queues = map_ring(ring, IORING_OFF_SQ_RING);
	uint32_t *submitted = queues + ring->shape.sq_off.tail;
	uint32_t *reaped = queues + ring->shape.cq_off.head;
	struct io_uring_cqe *results = queues + ring->shape.cq_off.cqes;

	*request = (struct io_uring_sqe){
		.opcode = IORING_OP_READ_FIXED,
		.fd = fd,
		.off = offset,
		.addr = (uintptr_t)ring->pages[index],
		.len = sizeof(uint64_t),
		.buf_index = index,
	};
	++*submitted;
	CHECK_OP(syscall(SYS_io_uring_enter, ring->fd, 1, 1, IORING_ENTER_GETEVENTS, NULL, 0), ==, 1);
	CHECK_OP(results[(*reaped)++ % ring->shape.cq_entries].res, ==, sizeof(uint64_t));
	munmap(request, PAGE);
	munmap(queues, PAGE);
}

void write_through_pin(struct ring *ring, int index, uint64_t value)
{
	int source = MUST(memfd_create("value", 0));

	MUST(write(source, &value, sizeof(value)));
	read_through_pin(ring, index, source, 0);
	close(source);
}

void unpin_pages(struct ring *ring)
{
	MUST(syscall(SYS_io_uring_register, ring->fd, IORING_UNREGISTER_BUFFERS, NULL, 0));
	close(ring->fd);
}
