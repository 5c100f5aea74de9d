/* SPDX-License-Identifier: GPL-2.0 */
/*
 * The soak is a set of actors that run at once. Each repeats one step, in a new
 * process whose random numbers follow from the seed, the actor and the step.
 */
#ifndef MEMOS_SOAK_H
#define MEMOS_SOAK_H

#include <sys/resource.h>

#include "memos_test.h"

#define SOAK_CGROUP	"/soak"
#define TENANT_CGROUP	SOAK_CGROUP "/tenant%ld"
#define TENANT_CGROUPS	4
#define NOISY_CGROUP	"/noisy"
#define GUARDED_CGROUP	"/guarded"
#define XFS_DIR		"/tmp/xfs"
#define HUGE_WRITER_PAGES (16 * MIB_PAGES)

enum writer {
	ANONYMOUS, SMALL_FOLIOS, MERGED, MIXED, BOUND, SHMEM, HUGE_SHMEM, EXT4, XFS, GUEST,
	HUGETLB, HUGE, WRITERS
};

/* What happened. A soak in which one of these stays 0 has not done its job. */
enum event {
	CHECKED_PAGES, FORKS, FULL_TIERS, CPU_OFFLINES, MEMORY_OFFLINES, KNOB_CHANGES, RELOADS,
	EAGER_PAGES, CPU_PAGES, DMA_PAGES, DMA_DISCARDS, DMA_ERRORS, DMA_TIMEOUTS, SAMPLES,
	CHECKED_FILE_PAGES, CHECKED_GUEST_PAGES, TENANTS, CGROUPS, HUGETLB_MOVES,
	SMALL_FOLIO_PAGES, LARGE_FILE_PAGES, MISCHIEF, CEILINGS, PROTECTED_PAGES,
	EVENTS
};

struct stage {
	long events[EVENTS];
	pid_t writers[WRITERS];
	/* Where each writer has its pages. */
	uintptr_t starts[WRITERS];
	bool ending;
	/* Asks for /dev/memos to be left closed. */
	bool unloading;
	/* Held to unload, and to hang the DMA engine: doing both gives up frames by design. */
	pthread_mutex_t unload_lock;
};

extern struct stage *stage;

static inline void record(enum event event, long count)
{
	__atomic_add_fetch(&stage->events[event], count, __ATOMIC_RELAXED);
}

/* For a step of many rounds, which is not hung as long as they end. */
void note_progress(void);

/* For a step that others wait for. The writers would take any CPU time that there is. */
static inline void go_ahead_of_writers(void)
{
	MUST(setpriority(PRIO_PROCESS, 0, -10));
}

static inline bool is_ending(void)
{
	return __atomic_load_n(&stage->ending, __ATOMIC_RELAXED);
}

static inline long below(long limit)
{
	return lrand48() % limit;
}

#define PICK(array) ((array)[below(ARRAY_SIZE(array))])

/* The steps. @turn counts an actor's steps from 0. */

/* writers.c */
void write_anonymous(long turn);
void write_small_folios(long turn);
void write_merged(long turn);
void write_mixed(long turn);
void write_bound(long turn);
void write_shmem(long turn);
void write_huge_shmem(long turn);
void write_ext4(long turn);
void write_xfs(long turn);
void write_huge(long turn);
void write_hugetlb(long turn);
void fork_storm(long turn);

/* unmapped.c */
void write_by_calls(long turn);
void write_in_guest(long turn);

/* tenancy.c */
void be_hostile(long turn);
void stand_by(long turn);

/* machine.c */
void compact(long turn);
void exhaust_memory(long turn);
void unplug_cpu(long turn);
void unplug_memory(long turn);
void plug_memory_in(void);

/* operator.c */
void migrate_eagerly(long turn);
void migrate_huge_pages(long turn);
void turn_knobs(long turn);
void change_tenants(long turn);
void recreate_cgroups(long turn);
void upset_dma(long turn);
void reload(long turn);
void load_for_soak(long turn);
void unload_and_record(void);
/* A counter of the present load, or 0 if memos is out. */
long counter_if_loaded(const char *name);
/* Returns whether memos was loaded and took the request. */
bool ioctl_if_loaded(unsigned long request, void *argument);

#endif
