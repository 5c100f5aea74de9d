/* SPDX-License-Identifier: GPL-2.0 */
/*
 * A workload of known truth. Each page has a role, which a thread plays over
 * and over. Every word of every page has a known value at all times.
 */
#ifndef MEMOS_TEST_WORKLOAD_H
#define MEMOS_TEST_WORKLOAD_H

#include <pthread.h>

enum role { IDLE, READ_HOT, WRITE_HOT };

struct workload {
	pid_t pid;		/* whose memory it is; 0 for the caller's */
	void *base;
	long pages;
	uint8_t *roles;		/* an enum role for each page; may change while it runs */
	uint32_t *writes;	/* how often each page has been written */
	long sweeps;
	bool stopping;
	pthread_t thread;
};

/* Mappings with nothing faulted in, aligned to a huge page, and of base pages. */
void *map_anonymous(long pages);
/* Sizes the file, and maps it shared. */
void *map_file(int fd, long pages);

/* Fills a mapping on @node, or anywhere if it is -1, and leaves no policy behind. */
struct workload *workload_over(void *base, long pages, int node);
/* The same over new anonymous memory. All pages start IDLE. */
struct workload *workload_new(long pages, int node);

/* Gives @role to @count IDLE pages, picked one by one from a fixed seed. */
void workload_scatter(struct workload *work, enum role role, long count);
void workload_assign(struct workload *work, enum role role, long first, long count);

void workload_start(struct workload *work);
void workload_stop(struct workload *work);
void workload_write_page(struct workload *work, long page);
/* Reads each page of a role once. */
void workload_read(const struct workload *work, enum role role);
/* Stops the thread and checks every word. This reads all pages. */
void workload_verify(struct workload *work);

/* By move_pages(2): how many pages of a role are on a node, and what share, rounded down. */
long count_on(const struct workload *work, enum role role, int node);
long percent_on(const struct workload *work, enum role role, int node);

/* A running workload of 8 MiB on @node, an eighth of it write-hot and scattered. */
struct workload *start_scattered_writer(int node);
/* The same in a new child process. The caller can only ask where its pages are. */
struct workload *spawn_scattered_writer(int node);
/* Waits until 95% of the write-hot pages are on @node. */
void wait_for_writes_on(const struct workload *work, int node);
/* By MEMOS_IOC_READ_PAGES: the share of a role's pages whose state passes @test. */
long percent_seen(const struct workload *work, enum role role,
		  bool (*test)(const struct memos_page *state));
bool seen_cold(const struct memos_page *state);
bool seen_written(const struct memos_page *state);

#endif
