/* SPDX-License-Identifier: GPL-2.0 */
/* Eager moves, the softdma engine, and proof that no frame was left behind. */
#ifndef MEMOS_TEST_MIGRATION_H
#define MEMOS_TEST_MIGRATION_H

#include "memos_test.h"

/* A request to move a range of the caller. */
struct memos_migrate move_request(void *start, long pages, int channel, int engine);
/* Runs a request, which must succeed and account for every page. */
struct memos_migrate move_now(struct memos_migrate request);
struct memos_migrate move_workload(struct workload *work, int channel, int engine);
long pages_moved_by(const struct memos_migrate *result);
long pages_skipped_by(const struct memos_migrate *result);

/* A request that runs in a thread of its own. */
struct move {
	struct memos_migrate request;
	int error;
	pthread_t thread;
};

struct move *move_begin(struct memos_migrate request);
/* Waits for it, and returns 0 or the errno. */
int move_end(struct move *move);

/* softdma stays until the case ends. */
void softdma_load(const char *parameters);
void softdma_set(const char *parameter, long value);
long softdma_get(const char *parameter);
/* Loads softdma and memos, and lets transfers take as long as they may. */
void memos_load_with_dma(const char *parameters);
bool dma_is(const char *word);

/* Drains the LRU's and mlock's batches on every CPU. They hold references to their pages. */
void drain_lru_batches(void);
/* Free frames of a node, with those in per-CPU lists. Nothing else in a guest uses NVM's. */
long free_frames(int node);
/* Waits until NVM has its @frames again and no page is isolated or mapped for softdma. */
void check_nothing_leaked(long frames);

/* Registers the pages as io_uring buffers, which pins them for the long term. */
struct ring *pin_pages(void *const *pages, int count);
/* Has the kernel write a word to the start of a page, through its pin: one of a file, or @value. */
void read_through_pin(struct ring *ring, int index, int fd, off_t offset);
void write_through_pin(struct ring *ring, int index, uint64_t value);
void unpin_pages(struct ring *ring);

#endif
