// SPDX-License-Identifier: GPL-2.0
/* This compiles for as long as the header keeps what was released. */
#include <stddef.h>

#include "memos.h"

#define VALUE(name, value) _Static_assert((name) == (value), #name)
#define FIELD(type, field, offset, size) \
	VALUE(offsetof(struct type, field) == (offset) && \
	      sizeof(((struct type *)0)->field) == (size), 1)

VALUE(MEMOS_ANY, -1);
VALUE(MEMOS_CHANNEL_DRAM, 0);
VALUE(MEMOS_CHANNEL_NVM, 1);
VALUE(MEMOS_ENGINE_AUTO, 0);
VALUE(MEMOS_ENGINE_CPU, 1);
VALUE(MEMOS_ENGINE_DMA, 2);
VALUE(MEMOS_MIGRATE_WHOLE, 1);
VALUE(MEMOS_SKIP_IN_PLACE, 0);
VALUE(MEMOS_SKIP_UNMAPPED, 1);
VALUE(MEMOS_SKIP_UNTOUCHED, 2);
VALUE(MEMOS_SKIP_PINNED, 3);
VALUE(MEMOS_SKIP_BUSY, 4);
VALUE(MEMOS_SKIP_NO_ROOM, 5);
VALUE(MEMOS_SKIP_POLICY, 6);
VALUE(MEMOS_SKIP_BOUND, 7);
VALUE(MEMOS_SKIP_SHARED, 8);
VALUE(MEMOS_SKIP_UNMOVABLE, 9);
VALUE(MEMOS_SKIP_SLOTS, 16);
VALUE(MEMOS_DOMAIN_UNSEEN, 0);
VALUE(MEMOS_DOMAIN_COLD, 1);
VALUE(MEMOS_DOMAIN_RD, 2);
VALUE(MEMOS_DOMAIN_WD, 3);
VALUE(MEMOS_FUTURE_UN_WD, 0);
VALUE(MEMOS_FUTURE_WD_FREQ_L, 1);
VALUE(MEMOS_FUTURE_WD_FREQ_H, 2);
VALUE(MEMOS_REUSE_RARE, 0);
VALUE(MEMOS_REUSE_FREQUENT, 1);
VALUE(MEMOS_REUSE_THRASHING, 2);
VALUE(MEMOS_PAGE_HOT, 1);
VALUE(MEMOS_PAGE_BOUND, 2);
VALUE(MEMOS_PAGE_SHARED, 4);
VALUE(MEMOS_CHANNEL_NONE, 255);
VALUE(MEMOS_IOC_MAGIC, 0xbd);
VALUE(MEMOS_IOC_ALLOC_RESOURCE, 0x4010bd01);
VALUE(MEMOS_IOC_ALLOC_RESOURCE_SET, 0x4028bd02);
VALUE(MEMOS_IOC_MIGRATE, 0xc0e0bd03);
VALUE(MEMOS_IOC_READ_PAGES, 0xc040bd04);

VALUE(sizeof(struct memos_resource), 16);
FIELD(memos_resource, channel_id, 0, 4);
FIELD(memos_resource, cache_slab, 4, 4);
FIELD(memos_resource, bank_id, 8, 4);

VALUE(sizeof(struct memos_resource_set), 40);
FIELD(memos_resource_set, channel_id, 0, 4);
FIELD(memos_resource_set, cache_slabs, 8, 8);
FIELD(memos_resource_set, banks, 16, 8);

VALUE(sizeof(struct memos_migrate), 224);
FIELD(memos_migrate, pid, 0, 4);
FIELD(memos_migrate, channel_id, 4, 4);
FIELD(memos_migrate, cache_slabs, 8, 8);
FIELD(memos_migrate, banks, 16, 8);
FIELD(memos_migrate, engine, 24, 4);
FIELD(memos_migrate, flags, 28, 4);
FIELD(memos_migrate, start, 32, 8);
FIELD(memos_migrate, end, 40, 8);
FIELD(memos_migrate, max_pages, 48, 8);
FIELD(memos_migrate, cpu_copied, 72, 8);
FIELD(memos_migrate, dma_copied, 80, 8);
FIELD(memos_migrate, dma_discarded, 88, 8);
FIELD(memos_migrate, skipped, 96, 128);

VALUE(sizeof(struct memos_page), 24);
FIELD(memos_page, address, 0, 8);
FIELD(memos_page, pages, 8, 4);
FIELD(memos_page, node, 12, 2);
FIELD(memos_page, channel_id, 14, 1);
FIELD(memos_page, cache_slab, 15, 1);
FIELD(memos_page, bank_id, 16, 1);
FIELD(memos_page, history, 17, 1);
FIELD(memos_page, heat, 18, 1);
FIELD(memos_page, domain, 19, 1);
FIELD(memos_page, future, 20, 1);
FIELD(memos_page, reuse, 21, 1);
FIELD(memos_page, flags, 22, 1);

VALUE(sizeof(struct memos_read_pages), 64);
FIELD(memos_read_pages, pid, 0, 4);
FIELD(memos_read_pages, stride, 4, 4);
FIELD(memos_read_pages, start, 8, 8);
FIELD(memos_read_pages, end, 16, 8);
FIELD(memos_read_pages, pages, 24, 8);
FIELD(memos_read_pages, capacity, 32, 4);
FIELD(memos_read_pages, count, 36, 4);
FIELD(memos_read_pages, pass, 40, 8);
