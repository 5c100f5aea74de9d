// SPDX-License-Identifier: GPL-2.0
#include <sys/param.h>

#include "street.h"

#define UNPROTECTED	"/unprotected"
#define HEAP_PAGES	(32 * MIB_PAGES)
#define FILE_PAGES	(8 * MIB_PAGES)
#define CHILDREN	200

struct street street_open(enum company company, long seed, long pause_ms)
{
	static const char * const cgroups[] = { QUIET, NOISY, PROTECTED, UNPROTECTED };
	struct street street = {};

	disk_mount_fresh_ext4();
	for (size_t i = 0; i < ARRAY_SIZE(cgroups); i++)
		cgroup_create(cgroups[i]);
	set_for_case(THP_ENABLED, "madvise");
	write_text("/proc/sys/vm/drop_caches", "3");
	cgroup_write(PROTECTED, "memory.min", "max");
	street.protected = cache_file(PROTECTED, DISK_DIR, FILE_PAGES, DRAM_NODE);
	if (company != ALONE)
		street.neighbour = neighbour_start((struct neighbour){
			.cgroup = NOISY, .hostile = company == HOSTILE, .seed = seed, .heap_pages = HEAP_PAGES,
			.children = CHILDREN, .pause_ms = pause_ms, .others_file = street.protected,
		});
	street.unprotected = cache_file(UNPROTECTED, DISK_DIR, node_room(DRAM_NODE) + FILE_PAGES, -1);

	memos_load("");
	cgroup_enter(QUIET, getpid());
	memos_write("targets/add_cgroup", QUIET);
	memos_write("targets/add_cgroup", NOISY);
	set_limits(QUIET, "floor=32M");
	set_limits(NOISY, format("ceiling=%ld", NOISY_CEILING_PAGES * PAGE));
	if (street.neighbour)
		__atomic_store_n(&street.neighbour->unleashed, true, __ATOMIC_RELEASE);
	return street;
}

long street_close(const struct street *street)
{
	const struct cached_file *file = street->protected;
	long kept;

	memos_unload();
	if (street->neighbour)
		neighbour_stop(street->neighbour);
	/* The neighbour would have read a dropped page back in, but at its own expense. */
	kept = MIN(pages_cached(file), read_field(CGROUP_ROOT PROTECTED "/memory.stat", "\nfile ") / PAGE);
	return file->pages - (kept < file->pages ? kept : file_pages_on(file, DRAM_NODE));
}
