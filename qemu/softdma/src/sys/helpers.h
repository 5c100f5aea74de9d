/* SPDX-License-Identifier: GPL-2.0 */
/*
 * All that Rust uses of the kernel's C interface: constants as C_NAME, and
 * one-line forwarders as c_name(). helpers.c gives FORWARD a body.
 */
#include <linux/delay.h>
#include <linux/dma-direct.h>
#include <linux/dmaengine.h>
#include <linux/iommu.h>
#include <linux/kasan-checks.h>
#include <linux/kthread.h>
#include <linux/pci.h>
#include <linux/perf_event.h>
#include <linux/sched/signal.h>
#include <linux/set_memory.h>

#ifndef FORWARD
#define FORWARD(type, name, call, ...) type c_##name(__VA_ARGS__);
#endif

static const unsigned long C_CAPABILITIES __maybe_unused = BIT(DMA_MEMCPY) | BIT(DMA_PRIVATE);

/* The PCI function, and memory as it sees it */
FORWARD(int, driver_add, pci_register_driver(&driver), void)
FORWARD(void, driver_del, pci_unregister_driver(&driver), void)
FORWARD(int, queue_driver_add,
	(attach = on_probe, detach = on_remove, platform_driver_register(&queue_driver)),
	void *(*on_probe)(struct device *), void (*on_remove)(void *))
FORWARD(void, queue_driver_del, platform_driver_unregister(&queue_driver), void)
FORWARD(bool, queue_is_bound,
	({ struct device *queue __free(put_device) =
		driver_find_next_device(&queue_driver.driver, NULL); !!queue; }), void)
FORWARD(struct iommu_domain *, domain, iommu_get_domain_for_dev(device), struct device *device)
FORWARD(phys_addr_t, through_iommu, iommu_iova_to_phys(domain, address),
	struct iommu_domain *domain, dma_addr_t address)
FORWARD(phys_addr_t, direct, dma_to_phys(device, address), struct device *device, dma_addr_t address)
FORWARD(void *, ram, pfn_valid(PHYS_PFN(address)) ? __va(address) : NULL, phys_addr_t address)
/* KASAN checks the writes. A late read of a freed source harms nothing, as with hardware. */
FORWARD(void, copy, (void)(kasan_check_write(to, bytes), __memcpy(to, from, bytes)),
	void *to, const void *from, size_t bytes)
FORWARD(bool, split_mapping, !set_memory_uc(page, 1) && !set_memory_wb(page, 1), unsigned long page)
FORWARD(void, unmap, set_pte(lookup_address(page, &(unsigned int){ 0 }), __pte(0)), unsigned long page)
FORWARD(void, flush_tlbs, on_each_cpu(flush_tlb, page, true), void *page)

/* dmaengine */
FORWARD(void, atomic_begin, local_bh_disable(), void)
FORWARD(void, atomic_end, local_bh_enable(), void)
FORWARD(void, list_init, INIT_LIST_HEAD(list), struct list_head *list)
FORWARD(void, list_add, list_add_tail(item, list), struct list_head *item, struct list_head *list)
FORWARD(int, engine_add, dma_async_device_register(engine), struct dma_device *engine)
FORWARD(void, engine_del, dma_async_device_unregister(engine), struct dma_device *engine)
FORWARD(void, descriptor_init, dma_async_tx_descriptor_init(descriptor, channel),
	struct dma_async_tx_descriptor *descriptor, struct dma_chan *channel)
FORWARD(enum dma_status, cookie_status, dma_async_is_complete(cookie, completed, used),
	dma_cookie_t cookie, dma_cookie_t completed, dma_cookie_t used)

/* The PMU */
static const int C_NO_TASKS __maybe_unused = perf_invalid_context;
FORWARD(int, pmu_add, (pmu->module = THIS_MODULE, perf_pmu_register(pmu, "softdma", -1)),
	struct pmu *pmu)
FORWARD(void, pmu_del, (void)perf_pmu_unregister(pmu), struct pmu *pmu)
FORWARD(bool, event_suits_pmu, event->attr.type == event->pmu->type, struct perf_event *event)
FORWARD(void, event_count_ns, local64_set(&event->count, ktime_get_ns()), struct perf_event *event)

/* Threads */
FORWARD(struct task_struct *, kthread_create, kthread_create(run, arg, "%s", name),
	int (*run)(void *), void *arg, const char *name)
FORWARD(struct task_struct *, task_get, get_task_struct(task), struct task_struct *task)
FORWARD(void, task_put, put_task_struct(task), struct task_struct *task)
FORWARD(int, task_wake, wake_up_process(task), struct task_struct *task)
FORWARD(int, task_stop, kthread_stop(task), struct task_struct *task)
FORWARD(void, sleep_us, usleep_range_state(us, us + us / 4, TASK_IDLE), unsigned long us)
FORWARD(int, is_signalled, signal_pending(current), void)
FORWARD(int, resched, cond_resched(), void)

/* Parameters */
#define PARAMETER(name) FORWARD(unsigned int *, name, &name, void)
PARAMETER(channels)
PARAMETER(delay_us)
PARAMETER(hold)
PARAMETER(hang)
PARAMETER(no_terminate)
PARAMETER(fail_every)
PARAMETER(mute)
PARAMETER(short_every)
PARAMETER(refuse_every)
PARAMETER(starve)
PARAMETER(starved)
PARAMETER(unordered)
PARAMETER(poison)
PARAMETER(held)
PARAMETER(pending)
PARAMETER(copied)
PARAMETER(faults)
