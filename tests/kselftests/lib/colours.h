/* SPDX-License-Identifier: GPL-2.0 */
/* Colours worked out from pagemap and the masks, without asking the module. */
#ifndef MEMOS_TEST_COLOURS_H
#define MEMOS_TEST_COLOURS_H

#include <stdint.h>
#include <sys/types.h>

#define MOST_MASKS	6
#define PAPER_SLABS	16
#define PAPER_BANKS	32
#define ONLY(n)		(1ULL << (n))

struct geometry {
	const char *parameters;
	/* Each list ends in 0. */
	uint64_t cache_masks[MOST_MASKS + 1];
	uint64_t bank_masks[MOST_MASKS + 1];
};

extern const struct geometry paper;

/* Loads memos with @geometry, by which the functions below then judge. */
void load_geometry(const struct geometry *geometry);
int slab_of(uint64_t frame);
int bank_of(uint64_t frame);

/* These bind the calling thread. A set of 0 is any slab or bank. */
int try_alloc_resource(int channel, int slab, int bank);
void alloc_resource(int channel, int slab, int bank);
void alloc_resource_set(int channel, uint64_t slabs, uint64_t banks);
void unbind(void);

void touch_pages(void *start, long pages);
/* New base pages, faulted in by writes in rising order. */
void *fault_in(long pages);
/* The frame of each page, or 0 for one that is not present. The caller may free it. */
uint64_t *frames_of(pid_t pid, void *start, long pages);
/* How many of the caller's pages have moved since frames_of() gave @frames. */
long pages_off_their_frames(void *base, long pages, const uint64_t *frames);
/* How many of the pages are present, in one of @slabs and in one of @banks. */
long pages_within(pid_t pid, void *start, long pages, uint64_t slabs, uint64_t banks);

#endif
