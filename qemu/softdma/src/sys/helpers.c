// SPDX-License-Identifier: GPL-2.0
/*
 * What only C macros can declare, and the bodies of the forwarders in helpers.h.
 */
#include <linux/dma-mapping.h>
#include <linux/module.h>
#include <linux/pci.h>
#include <linux/platform_device.h>

#define DECLARE(name, initial, mode, help) \
	static unsigned int name = initial; \
	module_param(name, uint, mode); \
	MODULE_PARM_DESC(name, help)

DECLARE(channels, 4, 0444, "channels to offer, 1-16");
DECLARE(delay_us, 0, 0644, "wait so long before each copy");
DECLARE(hold, 0, 0644, "unless 0, copies stop halfway until this value changes");
DECLARE(hang, 0, 0644, "unless 0, no copy starts");
DECLARE(no_terminate, 0, 0644, "unless 0, transfers cannot be cancelled");
DECLARE(fail_every, 0, 0644, "every nth copy skips its first half, and reports an error");
DECLARE(mute, 0, 0644, "unless 0, errors are reported as success");
DECLARE(short_every, 0, 0644, "every nth copy ends halfway, and reports success");
DECLARE(refuse_every, 0, 0644, "every nth request for a descriptor is refused");
DECLARE(starve, 0, 0644, "unless 0, a request for a descriptor sleeps until a signal");
DECLARE(unordered, 0, 0644, "unless 0, copies start as they are submitted, the newest first");
DECLARE(poison, 0, 0644, "the next copy leaves its source (1) or destination (2) unreadable");
DECLARE(held, 0, 0444, "copies that stand halfway now");
DECLARE(starved, 0, 0444, "requests for a descriptor that sleep now");
DECLARE(pending, 0, 0444, "copies that were submitted and have not ended");
DECLARE(copied, 0, 0444, "copies completed in full");
DECLARE(faults, 0, 0444, "accesses to addresses that were not mapped for the device");

static char driver_name[16] = "softdma";
module_param_string(driver_name, driver_name, sizeof(driver_name), 0444);
MODULE_PARM_DESC(driver_name, "the name that clients see, to test their quirks");

static void *(*attach)(struct device *function);
static void (*detach)(void *attached);

static int queue_probe(struct platform_device *queue)
{
	platform_set_drvdata(queue, attach(queue->dev.parent));
	return PTR_ERR_OR_ZERO(platform_get_drvdata(queue));
}

static void queue_remove(struct platform_device *queue)
{
	detach(platform_get_drvdata(queue));
}

static struct platform_driver queue_driver = {
	.driver.name = "softdma-queue",
	.probe = queue_probe,
	.remove = queue_remove,
};

static int probe(struct pci_dev *function, const struct pci_device_id *id)
{
	int error = dma_set_mask_and_coherent(&function->dev, DMA_BIT_MASK(64));

	if (error)
		return error;
	pci_set_drvdata(function, platform_device_register_data(&function->dev, "softdma-queue",
								PLATFORM_DEVID_NONE, NULL, 0));
	return PTR_ERR_OR_ZERO(pci_get_drvdata(function));
}

static void remove(struct pci_dev *function)
{
	platform_device_unregister(pci_get_drvdata(function));
}

static void flush_tlb(void *page)
{
	asm volatile("invlpg (%0)" : : "r" (page) : "memory");
}

/* The SMBus controller of QEMU's q35, which the guest has no other use for. */
static const struct pci_device_id spare_function[] = {
	{ PCI_VDEVICE(INTEL, 0x2930) },
	{ }
};

static struct pci_driver driver = {
	.name = driver_name,
	.id_table = spare_function,
	.probe = probe,
	.remove = remove,
};

#define FORWARD(type, name, call, ...) \
	type c_##name(__VA_ARGS__); \
	type c_##name(__VA_ARGS__) { return call; }
#include "helpers.h"
