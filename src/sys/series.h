/* SPDX-License-Identifier: GPL-2.0 */
/* Where the C interfaces of Linux 6.12 and 7.3 differ. helpers.h uses the names of 7.3. */
#include <linux/version.h>

#if LINUX_VERSION_MAJOR < 7

#define FOLIO_MAPPING_ANON	PAGE_MAPPING_ANON
#define FOLIO_MAPPING_FLAGS	PAGE_MAPPING_FLAGS
#define PAGE_TAIL_FIELD		compound_head
#define PAGE_INDEX_FIELD	index
#define PTE_NOT_NORMAL		(_PAGE_SPECIAL | _PAGE_DEVMAP)
#define folio_isolate_hugetlb	isolate_hugetlb
#define folio_putback_hugetlb	folio_putback_active_hugetlb
/* This one wakes its thread, which the function of that name no longer does. */
#define kthread_run_worker	kthread_create_worker

#else

#define PAGE_TAIL_FIELD		compound_info
#define PAGE_INDEX_FIELD	__folio_index
/* Device memory has no bit of its own. Its folios are on no LRU list, so none can be isolated. */
#define PTE_NOT_NORMAL		_PAGE_SPECIAL

/* Exported by the patch, but declared where modules cannot see them. */
void drain_all_pages(struct zone *zone);
void lru_add_drain(void);

#endif
