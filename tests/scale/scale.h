/* SPDX-License-Identifier: GPL-2.0 */
/* What the measurements of `make bench-scale` share. */
#ifndef MEMOS_SCALE_H
#define MEMOS_SCALE_H

#include "memos_test.h"

/* Pages that a thread writes one word of, again and again. They may change while it runs. */
struct hot_set {
	char *base;
	long pages, pause_ms;
};

/* A variable of the environment, as a number. */
long setting(const char *name);
/* Prints a line for table.awk. */
void report_figure(const char *name, double value);

/* New base pages on @node, or where Linux puts them if it is -1. */
char *populated(long pages, int node);
__noreturn void keep_writing(void *hot_set);
void start_writing(struct hot_set *hot);
/* By move_pages(2), from every 16th page. */
long percent_in_dram(const struct hot_set *hot);

/* By the scheduler: the CPU time of the threads whose names start with @name. */
long cpu_ns(const char *name);

struct cost {
	double cpu_percent, dearest_pass_ms;
};

/* Waits until rests have stopped growing, and returns what memos then takes in ten minutes. */
struct cost settled_cost(void);

#endif
