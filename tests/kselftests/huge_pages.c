// SPDX-License-Identifier: GPL-2.0
// guest: --fast 256M --slow 256M --flavour debug
/* Transparent huge pages and hugetlb. */
#include <sys/mman.h>

#include "memos_test.h"

#define SET_PAGES	(8 * MIB_PAGES)
#define POOL(node)	"/sys/devices/system/node/node" #node "/hugepages/hugepages-2048kB/nr_hugepages"

/* The pages of the workload that huge entries map. */
static long huge_pages_of(struct workload *work)
{
	char *area = strstr(read_text("/proc/self/smaps"), format("\n%lx-", (long)work->base));

	CHECK(area);
	return atol(strstr(area, "AnonHugePages:") + strlen("AnonHugePages:")) / 4;
}

static struct workload *huge_workload(long pages, int node)
{
	void *base = map_anonymous(pages);
	struct workload *work;

	set_for_case(THP_ENABLED, "madvise");
	MUST(madvise(base, pages * PAGE, MADV_HUGEPAGE));
	work = workload_over(base, pages, node);
	CHECK_OP(huge_pages_of(work), ==, pages);
	return work;
}

static void write_one_page_in_each(struct workload *work)
{
	for (long page = 77; page < work->pages; page += HUGE_PAGES)
		workload_assign(work, WRITE_HOT, page, 1);
	workload_start(work);
}

static void write_all(struct workload *work)
{
	workload_assign(work, WRITE_HOT, 0, work->pages);
	workload_start(work);
}

CASE(field_23_sparse_huge_pages_are_split_for_dense_ones)
{
	struct workload *sparse, *dense;

	fill_node(DRAM_NODE, 5 * SET_PAGES);
	sparse = huge_workload(4 * SET_PAGES, DRAM_NODE);
	dense = huge_workload(3 * SET_PAGES, NVM_NODE);
	write_one_page_in_each(sparse);
	write_all(dense);
	memos_load("");
	add_target(getpid());
	WAIT_FOR_OP(percent_on(dense, WRITE_HOT, DRAM_NODE), >=, 90);
	wait_for_writes_on(sparse, DRAM_NODE);
	CHECK_OP(counter("split_pages"), >=, SET_PAGES);
	workload_verify(sparse);
	workload_verify(dense);
}

CASE(dense_huge_pages_are_promoted_whole)
{
	struct workload *dense = huge_workload(2 * SET_PAGES, NVM_NODE);

	write_all(dense);
	memos_load("");
	add_target(getpid());
	wait_for_writes_on(dense, DRAM_NODE);
	WAIT_FOR_OP(huge_pages_of(dense), ==, dense->pages);
	CHECK_OP(counter("split_pages"), ==, 0);
	workload_verify(dense);
}

CASE(khugepaged_leaves_a_split_alone_until_all_of_the_range_is_in_dram)
{
	struct workload *work = huge_workload(SET_PAGES / 2, NVM_NODE);
	const char *scans = "/sys/kernel/mm/transparent_hugepage/khugepaged/full_scans";
	long scanned;

	set_for_case("/sys/kernel/mm/transparent_hugepage/khugepaged/scan_sleep_millisecs", "50");
	write_one_page_in_each(work);
	memos_load("");
	never_rest();
	add_target(getpid());
	wait_for_writes_on(work, DRAM_NODE);
	scanned = read_number(scans);
	WAIT_FOR_OP(read_number(scans), >=, scanned + 3);
	CHECK_OP(huge_pages_of(work), ==, 0);
	CHECK_OP(percent_on(work, IDLE, NVM_NODE), ==, 100);
	workload_assign(work, WRITE_HOT, 0, work->pages);
	WAIT_FOR_OP(huge_pages_of(work), ==, work->pages);
	wait_for_writes_on(work, DRAM_NODE);
	workload_verify(work);
}

CASE(unloading_leaves_no_huge_page_mapped_by_base_pages)
{
	struct workload *work = huge_workload(SET_PAGES, NVM_NODE);

	write_one_page_in_each(work);
	memos_load("");
	set_knob("split_huge", 0);
	set_knob("sample_interval_ms", 100);
	add_target(getpid());
	WAIT_FOR_OP(huge_pages_of(work), <, work->pages);
	memos_unload();
	CHECK_OP(huge_pages_of(work), ==, work->pages);
	workload_verify(work);
}

CASE(field_24_hugetlb_pages_move_between_the_pools_if_there_is_room)
{
	struct workload *work;
	void *base;

	set_for_case(POOL(0), "0");
	set_for_case(POOL(1), "4");
	base = (void *)MUST(mmap(NULL, SET_PAGES * PAGE, PROT_READ | PROT_WRITE,
				 MAP_PRIVATE | MAP_ANONYMOUS | MAP_HUGETLB, -1, 0));
	work = workload_over(base, SET_PAGES, NVM_NODE);
	write_all(work);
	memos_load("");
	never_rest();
	add_target(getpid());
	WAIT_FOR_OP(gauge("held_pool_pages"), ==, SET_PAGES);
	CHECK_TEXT(shell("memosctl status"), "hugetlb");
	CHECK_OP(percent_on(work, WRITE_HOT, NVM_NODE), ==, 100);
	write_text(POOL(0), "4");
	wait_for_writes_on(work, DRAM_NODE);
	CHECK_OP(read_number(POOL(0)), ==, 4);
	CHECK_OP(read_number(POOL(1)), ==, 4);
	workload_verify(work);
}
