/* SPDX-License-Identifier: GPL-2.0 */
/* The scene of the neighbour's test and benchmark. It needs a guest with --disk. */
#ifndef MEMOS_TEST_STREET_H
#define MEMOS_TEST_STREET_H

#include "neighbour.h"

#define QUIET			"/quiet"
#define NOISY			"/noisy"
#define PROTECTED		"/protected"
#define NOISY_CEILING_PAGES	(24 * MIB_PAGES)
#define QUIET_HOT_PAGES		(4 * MIB_PAGES)

enum company { ALONE, FRIENDLY, HOSTILE };

struct street {
	/* NULL if the quiet tenant is alone. */
	struct neighbour *neighbour;
	/* Both are idle and in DRAM, which the second fills. */
	struct cached_file *protected, *unprotected;
};

/*
 * Loads memos with two tenants: the caller, with a floor, and the neighbour, whose heap is hot and
 * above its ceiling. The bystanders are no targets.
 */
struct street street_open(enum company company, long seed, long pause_ms);
/* Unloads memos, and returns the protected pages that are not in DRAM any more. */
long street_close(const struct street *street);

#endif
