// SPDX-License-Identifier: GPL-2.0
/*
 * Times anonymous page faults, plain and bound, and prints "NAME VALUE" lines.
 * Usage: faults [MODULE]; without the module, only the plain faults.
 *
 * Under QEMU's -icount shift=0 a nanosecond is one guest instruction.
 */
#include <err.h>
#include <fcntl.h>
#include <stdbool.h>
#include <stdio.h>
#include <stdlib.h>
#include <sys/ioctl.h>
#include <sys/mman.h>
#include <sys/syscall.h>
#include <time.h>
#include <unistd.h>

#include "memos.h"

#define PAGE		4096L
#define TABLE_PAGES	512L
#define BATCH_PAGES	252L
#define BATCHES		8
/* A per-CPU list takes up to 2,016 frames at a time, so plain faults need a longer run. */
#define PLAIN_BATCHES	32
/* A 512 MiB node has not many more free frames of one colour. */
#define COLOUR_PAGES	126L
#define FALLBACK_PAGES	12000
/* As many masks as the paper's, but with the high bits that a slice hash has. */
#define WIDE_MASKS	"cache_masks=408000,1010000,4020000,10040000 " \
			"bank_masks=801000,2002000,8004000,100000,200000"
#define LARGEST_MASKS	"cache_masks=40000,80000,100000,200000,400000,800000 " \
			"bank_masks=1000,2000,4000,8000,10000,20000"

static const char *module;

static long now_ns(clockid_t clock)
{
	struct timespec now;

	clock_gettime(clock, &now);
	return now.tv_sec * 1000000000L + now.tv_nsec;
}

/* A batch is shorter than a tick, so one that starts here meets no interrupt. */
static long start_after_tick(void)
{
	long tick = now_ns(CLOCK_MONOTONIC_COARSE);

	while (now_ns(CLOCK_MONOTONIC_COARSE) == tick)
		;
	return now_ns(CLOCK_MONOTONIC);
}

/* Untouched base pages whose page table already exists. */
static char *map_table(void)
{
	long size = TABLE_PAGES * PAGE;
	char *base = mmap(NULL, 2 * size, PROT_READ | PROT_WRITE,
			  MAP_PRIVATE | MAP_ANONYMOUS, -1, 0);

	if (base == MAP_FAILED || madvise(base, 2 * size, MADV_NOHUGEPAGE))
		err(1, "mapping memory");
	base += -(unsigned long)base % size;
	if (__atomic_load_n(base + size - PAGE, __ATOMIC_RELAXED))
		errx(1, "new memory is not zero");
	return base;
}

static void touch(char *base, long pages)
{
	for (long page = 0; page < pages; page++)
		__atomic_store_n(base + page * PAGE, 1, __ATOMIC_RELAXED);
}

/* Nothing is freed, so each frame has to come out of the buddy allocator. */
static double time_fresh(long pages, int batches)
{
	long total = 0;

	for (int batch = 0; batch < batches; batch++) {
		char *base = map_table();
		long start = start_after_tick();

		touch(base, pages);
		total += now_ns(CLOCK_MONOTONIC) - start;
	}
	return (double)total / (pages * batches);
}

/* Faults pages in and frees them, over and over. Ticks count here. */
static double time_cycles(long pages, int cycles)
{
	char *base = map_table();
	long start;

	/* Let the work that a load or an unload put off come first. */
	sleep(2);
	start = start_after_tick();
	for (int cycle = 0; cycle < cycles; cycle++) {
		touch(base, pages);
		if (madvise(base, pages * PAGE, MADV_DONTNEED))
			err(1, "freeing memory");
	}
	return (double)(now_ns(CLOCK_MONOTONIC) - start) / (pages * cycles);
}

static long read_number(const char *path)
{
	FILE *file = fopen(path, "r");
	char text[32];

	if (!file || !fgets(text, sizeof(text), file))
		err(1, "%s", path);
	fclose(file);
	return atol(text);
}

static long fallbacks(void)
{
	return read_number("/sys/kernel/mm/memos/stats/colour_fallback_pages");
}

static void load(const char *parameters)
{
	int fd = open(module, O_RDONLY);

	if (fd < 0 || syscall(SYS_finit_module, fd, parameters, 0))
		err(1, "loading %s", module);
	close(fd);
}

static void unload(void)
{
	if (syscall(SYS_delete_module, "memos", 0))
		err(1, "unloading memos");
}

static void bind_to(int channel, int slab, int bank)
{
	struct memos_resource resource = { channel, slab, bank };
	int fd = open(MEMOS_DEVICE, O_RDWR);

	if (fd < 0 || ioctl(fd, MEMOS_IOC_ALLOC_RESOURCE, &resource))
		err(1, "binding");
	close(fd);
}

static void report(const char *name, double value)
{
	printf("%s %.3f\n", name, value);
}

/* A figure for faults that missed their colour would be no figure for coloured faults. */
static void report_exact(const char *name, double value)
{
	if (fallbacks())
		errx(1, "%s: a colour ran out", name);
	report(name, value);
}

/* Goes far beyond one slab. It may free its oldest page, which is of that slab, after every two faults. */
static double time_beyond(const char *parameters, bool frees)
{
	char *oldest;
	long total = 0;

	load(parameters);
	bind_to(MEMOS_CHANNEL_DRAM, 11, MEMOS_ANY);
	oldest = map_table();
	touch(oldest, TABLE_PAGES - 1);
	while (fallbacks() < FALLBACK_PAGES)
		touch(map_table(), BATCH_PAGES);
	for (int batch = 0; batch < BATCHES; batch++) {
		char *base = map_table();

		start_after_tick();
		for (long page = 0; page < BATCH_PAGES / 2; page += 2, oldest += PAGE) {
			total -= now_ns(CLOCK_MONOTONIC);
			touch(base + page * PAGE, 2);
			total += now_ns(CLOCK_MONOTONIC);
			if (frees && madvise(oldest, PAGE, MADV_DONTNEED))
				err(1, "freeing memory");
		}
	}
	unload();
	return (double)total / (BATCHES * BATCH_PAGES / 2);
}

static void measure_fresh(void)
{
	load("");
	report("other_no_geometry", time_fresh(BATCH_PAGES, PLAIN_BATCHES));
	unload();
	load(WIDE_MASKS);
	report("other_wide_masks", time_fresh(BATCH_PAGES, PLAIN_BATCHES));
	unload();
	load("geometry=paper");
	report("other", time_fresh(BATCH_PAGES, PLAIN_BATCHES));
	report("list_bytes", (double)read_number("/sys/kernel/mm/memos/state/colour_list_bytes") /
			     sysconf(_SC_PHYS_PAGES));
	/* First, while the blocks are whole and a colour is dearest to carve out. */
	bind_to(MEMOS_CHANNEL_DRAM, 5, 9);
	report_exact("one_colour", time_fresh(COLOUR_PAGES, 1));
	bind_to(MEMOS_CHANNEL_DRAM, 7, MEMOS_ANY);
	report_exact("one_slab", time_fresh(BATCH_PAGES, BATCHES));
	bind_to(MEMOS_CHANNEL_DRAM, MEMOS_ANY, 20);
	report_exact("one_bank", time_fresh(BATCH_PAGES, BATCHES));
	bind_to(MEMOS_CHANNEL_DRAM, MEMOS_ANY, MEMOS_ANY);
	report_exact("channel", time_fresh(BATCH_PAGES, BATCHES));
	unload();
}

static void measure_cycles(void)
{
	load("geometry=paper");
	report("other_cycle", time_cycles(64, 64));
	bind_to(MEMOS_CHANNEL_DRAM, 2, 28);
	report_exact("one_colour_cycle", time_cycles(64, 64));
	unload();
}

int main(int argc, char **argv)
{
	module = argc > 1 ? argv[1] : NULL;
	/* Use up the frames that the boot left in per-CPU lists and in small blocks. */
	for (int batch = 0; batch < 32; batch++)
		touch(map_table(), BATCH_PAGES);
	report("plain", time_fresh(BATCH_PAGES, PLAIN_BATCHES));
	if (module)
		measure_fresh();
	report("plain_cycle", time_cycles(64, 64));
	if (!module)
		return 0;
	measure_cycles();
	report("beyond", time_beyond("geometry=paper", false));
	report("beyond_freeing", time_beyond("geometry=paper", true));
	report("beyond_largest", time_beyond(LARGEST_MASKS, true));
	return 0;
}
