/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A tenant's workload, for an unprivileged user. A friendly one only writes its
 * heap. A hostile one also does, at random, all that could cost others their share.
 */
#ifndef MEMOS_TEST_NEIGHBOUR_H
#define MEMOS_TEST_NEIGHBOUR_H

#include "tenants.h"

enum mischief {
	POLICY, PINS, MLOCK, FORKS_ALIVE, SPARSE_MAPPING, MANY_AREAS, MMAP_LOCK, BURST, MOVE_PAGES,
	OTHERS_FILE, SYSFS_READS, MISCHIEFS
};

/* It lies in shared memory. */
struct neighbour {
	const char *cgroup;
	bool hostile;
	long seed;
	/* A burst is as large as the heap. */
	long heap_pages, children;
	/* The mean pause between two deeds. */
	long pause_ms;
	const struct cached_file *others_file;

	/* Set by the caller: to begin the mischief, and to check the heap and exit. */
	bool unleashed, stopping;
	/* Set by the neighbour: once its heap is filled, and how often each mischief has worked. */
	bool ready;
	long done[MISCHIEFS];
	/* All that it has tried, with each fork, and the bursts among that. */
	long deeds, bursts;
	pid_t pid;
};

/* Starts a process in the cgroup, and returns once it has its heap. */
struct neighbour *neighbour_start(struct neighbour wanted);
/* The body of that process. */
void be_neighbour(void *neighbour);
/* How often the rarest mischief has worked. */
long neighbour_rounds(const struct neighbour *neighbour);
/* Has it check its heap word by word, and waits for it. */
void neighbour_stop(struct neighbour *neighbour);

#endif
