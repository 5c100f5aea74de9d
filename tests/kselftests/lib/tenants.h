/* SPDX-License-Identifier: GPL-2.0 */
/* Tenants' limits, and what the kernel says of a cgroup's memory and of a file's cache. */
#ifndef MEMOS_TEST_TENANTS_H
#define MEMOS_TEST_TENANTS_H

#include "memos_test.h"

#define NOBODY 65534

/* @limits are as in "floor=8M ceiling=max". */
void set_limits(const char *cgroup, const char *limits);
/* Whether the cgroup's file in tenants/ has this @line. */
bool tenant_says(const char *cgroup, const char *line);

/* By memory.numa_stat, which may lag by 64 pages for each CPU. */
long charged_on(const char *cgroup, int node);
long cache_charged_on(const char *cgroup, int node);
/* By memory.stat: the pages that were read again after they had been dropped. */
long refaults_of(const char *cgroup);

/* Runs @body to its end, in a child in the cgroup. */
void run_in_cgroup(const char *cgroup, void (*body)(void *), void *argument);

/* A file of zeroes, whose cache a cgroup pays for. */
struct cached_file {
	const char *cgroup;
	int fd, node;
	long pages;
};

/*
 * Makes a nameless file in @folder, and brings it into the cache on @node, or
 * where Linux likes if that is -1. It is clean, unless @folder is a tmpfs.
 */
struct cached_file *cache_file(const char *cgroup, const char *folder, long pages, int node);
/* Reads a word of each page. Returns true, so that it can stand in a condition that is polled. */
bool read_file(const struct cached_file *file);
/* The same in a child in the file's cgroup. */
bool read_file_as_owner(const struct cached_file *file);
/* By cachestat(2), which is no use of the pages. */
long pages_cached(const struct cached_file *file);
/* Checks that the file is cached whole, and says by move_pages(2) how much of it is on @node. This uses it. */
long file_pages_on(const struct cached_file *file, int node);

/* Hot pages on the slow node, in a new child. The caller can only ask where they are. */
struct workload *spawn_hot_writer(long pages);

#endif
