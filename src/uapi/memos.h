/* SPDX-License-Identifier: GPL-2.0 WITH Linux-syscall-note */
/*
 * The ioctls of /dev/memos. All need CAP_SYS_ADMIN, since colours reveal
 * physical addresses. Reserved fields must be zero. Pages are 4 KiB.
 */
#ifndef _UAPI_MEMOS_H
#define _UAPI_MEMOS_H

#include <linux/ioctl.h>
#include <linux/types.h>

#define MEMOS_DEVICE		"/dev/memos"

#define MEMOS_ANY		(-1)
#define MEMOS_CHANNEL_DRAM	0
#define MEMOS_CHANNEL_NVM	1

/* Binds the calling thread. MEMOS_ANY in all three fields unbinds it. */
struct memos_resource {
	__s32 channel_id;
	__s32 cache_slab;
	__s32 bank_id;
	__u32 reserved;
};

/* The same with sets: bit n stands for slab or bank n, and 0 for any. */
struct memos_resource_set {
	__s32 channel_id;
	__u32 reserved;
	__u64 cache_slabs;
	__u64 banks;
	__u64 reserved2[2];
};

#define MEMOS_ENGINE_AUTO	0
#define MEMOS_ENGINE_CPU	1
#define MEMOS_ENGINE_DMA	2	/* the CPU still moves what DMA cannot */

/* Run from @start to the last mapping, ignore @end, and count no holes. */
#define MEMOS_MIGRATE_WHOLE	1

/* Why a page stayed: indices into memos_migrate.skipped. */
#define MEMOS_SKIP_IN_PLACE	0	/* already where it was asked to be */
#define MEMOS_SKIP_UNMAPPED	1	/* no mapping at that address */
#define MEMOS_SKIP_UNTOUCHED	2	/* mapped, but has no frame of its own */
#define MEMOS_SKIP_PINNED	3	/* pinned for I/O or a device */
#define MEMOS_SKIP_BUSY		4	/* locked, referenced or under I/O */
#define MEMOS_SKIP_NO_ROOM	5	/* the destination is full */
#define MEMOS_SKIP_POLICY	6	/* a cpuset or memory policy forbids it */
#define MEMOS_SKIP_BOUND	7	/* a binding pins it */
#define MEMOS_SKIP_SHARED	8	/* a process that is no target maps it */
#define MEMOS_SKIP_UNMOVABLE	9	/* device or kernel memory, 1 GiB pages */
#define MEMOS_SKIP_SLOTS	16

/*
 * Eager migration. The kernel advances @start and fills in the counts of this
 * call, also when it returns EINTR. The work is done when @start reaches @end.
 */
struct memos_migrate {
	__s32 pid;		/* 0: the caller */
	__s32 channel_id;	/* MEMOS_ANY: keep each page's channel */
	__u64 cache_slabs;
	__u64 banks;
	__u32 engine;
	__u32 flags;
	__u64 start;		/* in and out; page aligned */
	__u64 end;		/* page aligned; set by MEMOS_MIGRATE_WHOLE */
	__u64 max_pages;	/* return after about so many resident pages; 0: all */
	__u64 reserved[2];

	__u64 cpu_copied;
	__u64 dma_copied;
	__u64 dma_discarded;	/* copies thrown away; those pages count again */
	__u64 skipped[MEMOS_SKIP_SLOTS];
};

/* What the last pass saw. */
#define MEMOS_DOMAIN_UNSEEN	0	/* not sampled yet */
#define MEMOS_DOMAIN_COLD	1
#define MEMOS_DOMAIN_RD		2
#define MEMOS_DOMAIN_WD		3

#define MEMOS_FUTURE_UN_WD	0
#define MEMOS_FUTURE_WD_FREQ_L	1
#define MEMOS_FUTURE_WD_FREQ_H	2

#define MEMOS_REUSE_RARE	0
#define MEMOS_REUSE_FREQUENT	1
#define MEMOS_REUSE_THRASHING	2

#define MEMOS_PAGE_HOT		1
#define MEMOS_PAGE_BOUND	2
#define MEMOS_PAGE_SHARED	4

#define MEMOS_CHANNEL_NONE	255	/* on a node in neither tier */

struct memos_page {
	__u64 address;
	__u32 pages;		/* 1, or 512 for a huge page */
	__u16 node;
	__u8 channel_id;
	__u8 cache_slab;
	__u8 bank_id;
	__u8 history;		/* bit 0 is the newest pass; 1 means WD */
	__u8 heat;		/* 0-15: smoothed share of samples with an access */
	__u8 domain;
	__u8 future;
	__u8 reuse;
	__u8 flags;
	__u8 reserved;
};

/*
 * Reads the state of the resident pages in [@start, @end), by rising address.
 * The kernel advances @start; the range is done when it reaches @end.
 */
struct memos_read_pages {
	__s32 pid;		/* 0: the caller */
	__u32 stride;		/* only page numbers that it divides; at least 1 */
	__u64 start;		/* in and out; page aligned */
	__u64 end;		/* page aligned, or ~0 for all */
	__u64 pages;		/* points to struct memos_page[@capacity] */
	__u32 capacity;		/* at least 1 */
	__u32 count;		/* out */
	__u64 pass;		/* out: stats/passes when the call began */
	__u64 reserved[2];
};

/* Why a page moves or stays. */
#define MEMOS_REASON_UNSEEN	0	/* no pass has seen it yet */
#define MEMOS_REASON_UNTIERED	1	/* tiering is off, or its node is in no tier */
#define MEMOS_REASON_BOUND	2	/* a binding holds it */
#define MEMOS_REASON_POLICY	3	/* a cpuset or memory policy holds it */
#define MEMOS_REASON_PINNED	4	/* pinned for I/O */
#define MEMOS_REASON_TOO_COLD	5	/* its use would not repay a move */
#define MEMOS_REASON_OUTBID	6	/* its use would not repay making room */
#define MEMOS_REASON_PROMOTING	7	/* its use repays a move to DRAM */
#define MEMOS_REASON_IN_USE	8	/* in DRAM, and in use */
#define MEMOS_REASON_NOT_NEEDED	9	/* idle in DRAM, until its frame is wanted */

/*
 * MEMOS_IOC_EXPLAIN is MEMOS_IOC_READ_PAGES with an array of these. Rates and
 * prices are for each 4 KiB, as of the last pass. A line is 64 bytes.
 */
struct memos_explanation {
	__u64 address;
	__u64 read_millilines_per_s;
	__u64 written_millilines_per_s;
	__u64 saving_ns;	/* what DRAM saves it, or would */
	__u64 cost_ns;		/* the saving that it needs to enter DRAM, or to stay */
	__u32 pages;		/* 1, or 512 for a huge page */
	__u16 node;
	__u8 channel_id;
	__u8 reason;
};

/* It is a pid target, whatever else makes it a target. */
#define MEMOS_TARGET_PID	1

struct memos_target {
	__s32 pid;
	__u16 tenant;		/* its file in tenants/ */
	__u16 flags;
};

/* Lists the target processes that the caller's pid namespace can see. */
struct memos_read_targets {
	__u64 targets;		/* points to struct memos_target[@capacity] */
	__u32 capacity;
	__u32 count;		/* out: how many there are, which may exceed @capacity */
	__u64 reserved[2];
};

/* The process @pid is a target. Its children are not, and nothing marks it. */
#define MEMOS_WATCH_PROCESS	1
/* The loop moves no page of any target, as if migrate_enabled were 0. */
#define MEMOS_WATCH_NO_MIGRATE	2

/* Changes that last until the open file is closed, however that comes about. */
struct memos_watch {
	__s32 pid;		/* 0: the caller; read only with MEMOS_WATCH_PROCESS */
	__u32 flags;		/* at least one */
	__u64 reserved[2];
};

#define MEMOS_IOC_MAGIC			0xBD
#define MEMOS_IOC_ALLOC_RESOURCE	_IOW(MEMOS_IOC_MAGIC, 1, struct memos_resource)
#define MEMOS_IOC_ALLOC_RESOURCE_SET	_IOW(MEMOS_IOC_MAGIC, 2, struct memos_resource_set)
#define MEMOS_IOC_MIGRATE		_IOWR(MEMOS_IOC_MAGIC, 3, struct memos_migrate)
#define MEMOS_IOC_READ_PAGES		_IOWR(MEMOS_IOC_MAGIC, 4, struct memos_read_pages)
#define MEMOS_IOC_READ_TARGETS		_IOWR(MEMOS_IOC_MAGIC, 5, struct memos_read_targets)
#define MEMOS_IOC_WATCH			_IOW(MEMOS_IOC_MAGIC, 6, struct memos_watch)
#define MEMOS_IOC_EXPLAIN		_IOWR(MEMOS_IOC_MAGIC, 7, struct memos_read_pages)

#endif /* _UAPI_MEMOS_H */
