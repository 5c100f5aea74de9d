// SPDX-License-Identifier: GPL-2.0
// guest: --fast 512M --slow 256M --append mce=recovery --flavour debug
// guest faults: --fast 512M --slow 256M
// guest faults: --fast 512M --slow 256M --iommu
// guest hung: --fast 512M --slow 256M --append dma_debug=off
// guest sockets: --fast 192M --fast 192M --slow 256M
// guest dmatest: --fast 256M --slow 256M --iommu --flavour normal
/* Engines that misbehave, meet poison or go away. */
#include "dma_batch.h"

/* softdma's two drivers, each with its device. */
#define FUNCTION	"/sys/bus/pci/drivers/softdma/", "0000:00:1f.3"
#define QUEUE		"/sys/bus/platform/drivers/softdma-queue/", "softdma-queue"

CASE_ON(dmatest, softdma_passes_dmatest)
{
	char *log = "";

	softdma_load("");
	kernel_log();
	CHECK_OP(module_try_load("kernel/drivers/dma/dmatest", "iterations=10 timeout=60000 run=1"),
		 ==, 0);
	defer_shell("rmmod dmatest");
	for (int channel = 0; channel < softdma_get("channels"); channel++) {
		char *summary = format("chan%d-copy0: summary ", channel);

		WAIT_FOR(strstr(log = format("%s%s", log, kernel_log()), summary));
		CHECK_TEXT(log, format("%s10 tests, 0 failures", summary));
	}
	CHECK_OP(softdma_get("copied"), ==, 10 * softdma_get("channels"));
}

CASE_ON(faults, dma_moves_pages_under_a_writer)
{
	struct workload *work = prepare("", 2 * BATCH, DRAM_NODE);
	long moves = 0;

	workload_scatter(work, WRITE_HOT, 128);
	workload_scatter(work, READ_HOT, 128);
	workload_start(work);
	softdma_set("delay_us", 100);
	while (moves < 4 || !counter("dma_discarded_pages")) {
		move_workload(work, NVM_NODE, MEMOS_ENGINE_DMA);
		move_workload(work, DRAM_NODE, MEMOS_ENGINE_DMA);
		moves += 2;
	}
	CHECK_OP(counter("dma_copied_pages"), >=, moves * work->pages * 3 / 4);
	CHECK_OP(counter("dma_copied_pages") + counter("dma_discarded_pages"), ==,
		 softdma_get("copied"));
	workload_stop(work);
	move_workload(work, DRAM_NODE, MEMOS_ENGINE_DMA);
	conclude(work, DRAM_NODE);
}

/* The first batch meets the @fault. The CPU then does everything, until DMA is reset. */
static void survive(const char *fault, long value, const char *tell)
{
	struct workload *work = prepare("", 2 * BATCH, DRAM_NODE);
	struct memos_migrate result;

	if (!strcmp(tell, "dma_timeouts"))
		set_knob("dma_timeout_ms", 200);
	softdma_set(fault, value);
	result = move_workload(work, NVM_NODE, MEMOS_ENGINE_DMA);
	CHECK(dma_is("failed"));
	CHECK_OP(counter(tell), >, 0);
	CHECK_OP(result.cpu_copied, >, BATCH);
	CHECK_OP(count_on(work, IDLE, NVM_NODE), ==, work->pages);
	CHECK_OP(gauge("dma_quarantined_pages"), ==, 0);
	workload_verify(work);

	softdma_set(fault, 0);
	set_knob("dma_timeout_ms", 10000);
	set_knob("dma_channels", 4);
	CHECK(dma_is("ready"));
	CHECK_OP(move_workload(work, DRAM_NODE, MEMOS_ENGINE_DMA).dma_copied, ==, work->pages);
	conclude(work, DRAM_NODE);
}

CASE_ON(faults, failed_transfers_lose_nothing)
{
	survive("fail_every", 200, "dma_errors");
}

CASE_ON(faults, partial_transfers_lose_nothing)
{
	survive("short_every", 200, "dma_errors");
}

CASE(copies_of_a_driver_that_hides_errors_are_compared)
{
	struct workload *work = workload_new(BATCH, DRAM_NODE);
	struct memos_migrate result;

	softdma_load("driver_name=ptdma mute=1 fail_every=16");
	memos_load("");
	set_knob("dma_timeout_ms", 10000);
	result = move_workload(work, NVM_NODE, MEMOS_ENGINE_DMA);
	workload_verify(work);
	CHECK_OP(result.dma_discarded, >=, BATCH / 16);
	CHECK_OP(result.dma_copied, >, BATCH / 2);
	CHECK_OP(count_on(work, IDLE, NVM_NODE), ==, BATCH);

	/* Nor is it believed when it says that it has stopped. */
	set_knob("dma_timeout_ms", 200);
	softdma_set("hang", 1);
	move_workload(work, DRAM_NODE, MEMOS_ENGINE_DMA);
	CHECK_OP(gauge("dma_quarantined_pages"), ==, BATCH);
	softdma_set("hang", 0);
	WAIT_FOR_OP(gauge("dma_quarantined_pages"), ==, 0);
}

CASE(driver_that_waits_for_descriptors_gets_few_at_a_time)
{
	struct workload *work = workload_new(BATCH, DRAM_NODE);

	softdma_load("driver_name=idxd no_terminate=1 unordered=1");
	memos_load("");
	set_knob("dma_timeout_ms", 10000);
	CHECK_OP(move_workload(work, NVM_NODE, MEMOS_ENGINE_DMA).dma_copied, ==, BATCH);
	set_knob("dma_timeout_ms", 200);
	softdma_set("hang", 1);
	CHECK_OP(move_workload(work, DRAM_NODE, MEMOS_ENGINE_DMA).cpu_copied, ==, BATCH);
	CHECK_OP(softdma_get("pending"), ==, 16 * gauge("dma_channels"));
	softdma_set("hang", 0);
	WAIT_FOR_OP(gauge("dma_quarantined_pages"), ==, 0);
	workload_verify(work);
}

CASE_ON(faults, hung_transfers_are_cancelled)
{
	survive("hang", 1, "dma_timeouts");
}

CASE_ON(faults, transfers_hung_halfway_are_cancelled)
{
	survive("hold", 1, "dma_timeouts");
}

CASE_ON(faults, cpu_moves_what_the_engine_refuses)
{
	struct workload *work = prepare("", BATCH, DRAM_NODE);
	struct memos_migrate result;

	softdma_set("refuse_every", 50);
	result = move_workload(work, NVM_NODE, MEMOS_ENGINE_DMA);
	CHECK(result.dma_copied > 0 && result.cpu_copied > 0);
	CHECK(dma_is("ready"));
	conclude(work, NVM_NODE);
}

/* Moves to NVM while the engine hangs, and cannot be stopped. */
static void abandon(struct workload *work)
{
	set_knob("dma_timeout_ms", 200);
	softdma_set("no_terminate", 1);
	softdma_set("hang", 1);
	CHECK_OP(move_workload(work, NVM_NODE, MEMOS_ENGINE_DMA).cpu_copied, ==, BATCH);
	CHECK_OP(gauge("dma_quarantined_pages"), ==, BATCH);
}

/* Wakes the engine, whose late writes must miss whatever NVM has handed out since. */
static void check_late_writes_hit_nobody(void)
{
	struct workload *bystander = workload_new(8 * BATCH, NVM_NODE);

	softdma_set("hang", 0);
	WAIT_FOR_OP(softdma_get("pending"), ==, 0);
	CHECK_OP(softdma_get("copied"), ==, BATCH);
	workload_verify(bystander);
	MUST(munmap(bystander->base, bystander->pages * PAGE));
}

CASE_ON(faults, frames_wait_for_an_engine_that_cannot_be_stopped)
{
	struct workload *work = prepare("", BATCH, DRAM_NODE);

	abandon(work);
	set_knob("dma_channels", 4);
	CHECK(dma_is("failed"));
	CHECK_OP(free_frames(NVM_NODE), <, frames_before - 3 * BATCH / 2);
	check_late_writes_hit_nobody();
	CHECK_OP(gauge("dma_quarantined_pages"), ==, 0);
	CHECK(dma_is("ready"));
	conclude(work, NVM_NODE);
}

static void unload_memos(void *unused)
{
	memos_unload();
}

/* Returns once the loop has pages of the workload halfway to NVM. */
static struct workload *hold_a_demotion(long timeout_ms)
{
	struct workload *work = prepare("", BATCH, DRAM_NODE);

	/* Forked children would share the pages, and DMA takes no shared ones. */
	MUST(madvise(work->base, work->pages * PAGE, MADV_DONTFORK));
	/* Nothing else of this process may end up on NVM, where it would look like a leak. */
	set_range_policy(work->base, work->pages, MPOL_BIND, NODE(DRAM_NODE) | NODE(NVM_NODE));
	set_thread_policy(MPOL_BIND, NODE(DRAM_NODE));
	softdma_set("hold", 1);
	set_knob("dma_timeout_ms", timeout_ms);
	set_knob("idle_demote_ms", 100);
	never_rest();
	add_target(getpid());
	WAIT_FOR_OP(softdma_get("held"), >, 0);
	return work;
}

static void conclude_demotion(struct workload *work)
{
	CHECK_OP(count_on(work, IDLE, NVM_NODE), >, 0);
	verify_and_free(work);
}

CASE_ON(faults, unload_waits_for_a_transfer)
{
	struct workload *work = hold_a_demotion(10000);
	pid_t unloader = spawn(unload_memos, NULL);

	WAIT_FOR(access(MEMOS_SYSFS "enabled", F_OK));
	CHECK(kmemosd_pid());
	softdma_set("hold", 0);
	join(unloader);
	conclude_demotion(work);
	memos_load("");
	CHECK_OP(gauge("dma_channels"), ==, 4);
}

CASE(unload_outlasts_a_transfer_that_never_ends)
{
	struct workload *work = hold_a_demotion(3000);

	memos_unload();
	CHECK_OP(softdma_get("pending"), ==, 0);
	conclude_demotion(work);
}

CASE(eager_move_keeps_the_module_loaded)
{
	struct workload *work = prepare("", BATCH, DRAM_NODE);
	struct move *move;

	softdma_set("hold", 1);
	move = move_begin(move_request(work->base, BATCH, NVM_NODE, MEMOS_ENGINE_DMA));
	WAIT_FOR_OP(softdma_get("held"), ==, BATCH);
	CHECK_OP(module_try_unload("memos"), ==, EWOULDBLOCK);
	CHECK_OP(module_try_unload("softdma"), ==, EWOULDBLOCK);
	softdma_set("hold", 0);
	CHECK_OP(move_end(move), ==, 0);
	conclude(work, NVM_NODE);
}

static void tell_driver(const char *verb, const char *driver, const char *device)
{
	write_text(format("%s%s", driver, verb), device);
}

static void unbind_during_the_copy(void *argument)
{
	const char **names = argument;

	WAIT_FOR_OP(softdma_get("held"), ==, BATCH);
	tell_driver("unbind", names[0], names[1]);
}

/* The unbinding waits for a batch in flight. The CPU then stands in until the driver is back. */
static void outlive(const char *driver, const char *device)
{
	struct workload *work = prepare("", BATCH, DRAM_NODE);
	const char *names[2] = { driver, device };
	struct move *move;
	pid_t unbinder;

	MUST(madvise(work->base, work->pages * PAGE, MADV_DONTFORK));
	/* A fork during the copy would discard it. */
	unbinder = spawn(unbind_during_the_copy, names);
	softdma_set("hold", 1);
	move = move_begin(move_request(work->base, BATCH, NVM_NODE, MEMOS_ENGINE_DMA));
	WAIT_FOR_OP(gauge("dma_channels"), <, 4);
	softdma_set("hold", 0);
	CHECK_OP(move_end(move), ==, 0);
	CHECK_OP(move->request.dma_copied, ==, BATCH);
	join(unbinder);

	CHECK(dma_is("no_channel"));
	CHECK_OP(move_workload(work, DRAM_NODE, MEMOS_ENGINE_DMA).cpu_copied, ==, BATCH);
	tell_driver("bind", driver, device);
	CHECK_OP(move_workload(work, NVM_NODE, MEMOS_ENGINE_DMA).dma_copied, ==, BATCH);
	CHECK_OP(gauge("dma_channels"), ==, 4);
	conclude(work, NVM_NODE);
}

CASE_ON(faults, channels_go_back_before_their_device_is_unbound)
{
	outlive(FUNCTION);
}

CASE(channels_go_back_before_their_queue_is_unbound)
{
	outlive(QUEUE);
}

static void count_on_softdma(int cpu)
{
	long type = read_number("/sys/bus/event_source/devices/softdma/type");

	memos_write("bandwidth/slow_events", format("%ld:0:%d:1", type, cpu));
	WAIT_FOR_OP(gauge("slow_mib_per_s"), >, 0);
}

CASE(a_bandwidth_event_is_closed_before_its_pmu_is_freed)
{
	const char *listed;

	memos_load_with_dma("");
	never_rest();
	add_target(getpid());
	count_on_softdma(0);
	kernel_log();
	tell_driver("unbind", QUEUE);
	WAIT_FOR_OP(gauge("slow_mib_per_s"), ==, 0);
	CHECK_TEXT(kernel_log(), "has gone: its event counts 0");
	/* The software event opens first, and must go again when the other cannot. */
	listed = memos_read("bandwidth/slow_events");
	CHECK_OP(memos_try_write("bandwidth/slow_events", format("1:2:0:64 %s", listed)), ==, ENOENT);
	CHECK(!strcmp(memos_read("bandwidth/slow_events"), listed));
	tell_driver("bind", QUEUE);
	count_on_softdma(0);
}

CASE(a_bandwidth_event_outlasts_its_cpu_or_says_that_it_does_not)
{
	const char *log;

	run_on_cpu(0);
	memos_load_with_dma("");
	never_rest();
	add_target(getpid());
	count_on_softdma(1);
	memos_write("bandwidth/fast_events", "1:0:1:1");
	kernel_log();
	set_for_case(CPU1_ONLINE, "0");
	wait_passes(3);
	CHECK_OP(gauge("slow_mib_per_s"), ==, 0);
	log = kernel_log();
	CHECK_TEXT(log, "has lost its CPU: it counts 0 until that is back");
	CHECK_TEXT(log, "1:0x0:1:1 has lost its CPU: it counts 0 until it is set again");
	write_text(CPU1_ONLINE, "1");
	WAIT_FOR_OP(gauge("slow_mib_per_s"), >, 0);
	CHECK(!strstr(kernel_log(), "has lost its CPU"));
	memos_write("bandwidth/fast_events", "1:0:1:1");
	WAIT_FOR_OP(gauge("fast_mib_per_s"), >, 0);
}

/* Moves a batch of which the first copy meets poison, on an engine whose copies are compared. */
static struct memos_migrate move_into_poison(struct workload *work, int side, int channel)
{
	long corrupted = read_field("/proc/meminfo", "HardwareCorrupted:");
	struct memos_migrate result;

	softdma_load(format("driver_name=ptdma mute=1 channels=1 poison=%d", side));
	memos_load("");
	set_knob("dma_timeout_ms", 10000);
	result = move_workload(work, channel, MEMOS_ENGINE_DMA);
	WAIT_FOR_OP(read_field("/proc/meminfo", "HardwareCorrupted:"), >, corrupted);
	return result;
}

CASE(a_poisoned_source_stays_behind_and_is_reported)
{
	struct workload *work = workload_new(64, NVM_NODE);

	CHECK_OP(move_into_poison(work, 1, DRAM_NODE).dma_copied, ==, work->pages - 1);
	CHECK_OP(pages_on_node(0, work->base + PAGE, work->pages - 1, DRAM_NODE), ==, work->pages - 1);
}

CASE(a_poisoned_destination_is_reported_and_replaced)
{
	struct workload *work = workload_new(64, DRAM_NODE);

	CHECK_OP(move_into_poison(work, 2, NVM_NODE).dma_discarded, ==, 1);
	CHECK_OP(count_on(work, IDLE, NVM_NODE), ==, work->pages);
	workload_verify(work);
}

CASE(a_destination_that_is_reported_poisoned_during_the_copy_is_replaced)
{
	struct workload *work = prepare("", 64, DRAM_NODE);
	struct move *move;
	uint64_t poisoned;

	/* NVM starts at 4 GiB. */
	write_text(TRACING "events/kmem/mm_page_alloc/filter", "pfn >= 0x100000");
	set_for_case(TRACING "events/kmem/mm_page_alloc/enable", "1");
	softdma_set("hold", 1);
	move = move_begin(move_request(work->base, work->pages, NVM_NODE, MEMOS_ENGINE_DMA));
	WAIT_FOR_OP(softdma_get("held"), ==, work->pages);
	poisoned = strtoul(strstr(read_text(TRACING "trace"), "pfn=") + strlen("pfn="), NULL, 16) * PAGE;
	/* It marks the frame, and then fails for not knowing whose that is. */
	try_write("/sys/devices/system/memory/hard_offline_page", format("%#lx", poisoned));
	softdma_set("hold", 0);
	CHECK_OP(move_end(move), ==, 0);
	CHECK_OP(count_on(work, IDLE, NVM_NODE), ==, work->pages);
	for (long page = 0; page < work->pages; page++)
		CHECK_OP(physical_address(0, work->base + page * PAGE), !=, poisoned);
	workload_verify(work);
}

CASE_ON(sockets, unload_ends_a_workers_wait_for_a_descriptor)
{
	struct workload *work = workload_new(BATCH, DRAM_NODE);

	memos_load_with_dma("");
	softdma_set("starve", 1);
	set_knob("idle_demote_ms", 100);
	never_rest();
	add_target(getpid());
	WAIT_FOR_OP(softdma_get("starved"), >, 0);
	memos_unload();
	workload_verify(work);
}

/* The frames stay mapped and lost until the next boot, which DMA debugging would report. */
CASE_ON(hung, a_hung_engine_can_be_unbound_and_started_anew)
{
	struct workload *work = prepare("", BATCH, DRAM_NODE);

	abandon(work);
	tell_driver("unbind", QUEUE);
	CHECK(dma_is("no_channel"));
	CHECK_OP(gauge("dma_quarantined_pages"), ==, BATCH);
	softdma_set("hang", 0);
	tell_driver("bind", QUEUE);
	set_knob("dma_timeout_ms", 10000);
	set_knob("dma_channels", 4);
	CHECK_OP(move_workload(work, DRAM_NODE, MEMOS_ENGINE_DMA).dma_copied, ==, BATCH);
	workload_verify(work);
}

/* Last in its guest: the frames and the channels are lost until the next boot. */
CASE_ON(faults, unload_leaves_an_unstoppable_engine_its_frames)
{
	struct workload *work = workload_new(BATCH, DRAM_NODE);

	CHECK_OP(module_try_load("softdma", ""), ==, 0);
	memos_load("");
	abandon(work);
	kernel_log();
	memos_unload();
	CHECK_TEXT(kernel_log(), "pages that a hung DMA engine may still write");
	check_late_writes_hit_nobody();
	workload_verify(work);
}
