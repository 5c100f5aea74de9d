// SPDX-License-Identifier: GPL-2.0
/*
 * Stands in for a GPU or an RDMA card that mirrors a range of a process, without
 * pinning it. The range is of the process that loads it, until it is unloaded.
 */
#include <linux/mmu_notifier.h>
#include <linux/module.h>
#include <linux/sched.h>

static unsigned long start, bytes, invalidations;
module_param(start, ulong, 0444);
module_param(bytes, ulong, 0444);
module_param(invalidations, ulong, 0444);
MODULE_PARM_DESC(invalidations, "How often a device would have had to stop");

static struct mmu_interval_notifier notifier;
static DEFINE_SPINLOCK(lock);

static bool invalidate(struct mmu_interval_notifier *interval,
		       const struct mmu_notifier_range *range, unsigned long sequence)
{
	guard(spinlock)(&lock);
	mmu_interval_set_seq(interval, sequence);
	invalidations++;
	return true;
}

static const struct mmu_interval_notifier_ops operations = { .invalidate = invalidate };

static int __init mirror_init(void)
{
	if (!bytes)
		return -EINVAL;
	return mmu_interval_notifier_insert(&notifier, current->mm, start, bytes, &operations);
}
module_init(mirror_init);

static void __exit mirror_exit(void)
{
	mmu_interval_notifier_remove(&notifier);
}
module_exit(mirror_exit);

MODULE_DESCRIPTION("A device's MMU notifier, for the memos kselftests");
MODULE_LICENSE("GPL");
