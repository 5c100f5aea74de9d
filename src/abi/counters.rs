// SPDX-License-Identifier: GPL-2.0

//! The files in `stats/`, which only rise. A page is 4 KiB.

use super::{reading, table, Reading};

table! {
    /// A count since load.
    Counter: Reading {
        Passes => reading("passes", "Passes completed."),
        Samples => reading("samples", "Samples taken."),
        PhaseWakeups => reading("phase_wakeups", "Rests cut short by a phase change."),
        SampleCpuUs => reading("sample_cpu_us", "CPU time spent on sampling."),
        MigrateCpuUs => reading("migrate_cpu_us", "CPU time that the loop spent on planning and moving."),
        SavedStallUs => reading("saved_stall_us", "The stalls that the promoted pages would have caused on the slow tier: their estimated reads, at slow_read_ns."),
        AddedStallUs => reading("added_stall_us", "The stalls that the demoted pages have caused there, by the same estimate."),
        SavedWriteBytes => reading("saved_write_bytes", "What the promoted pages would have written to the slow tier, as estimated."),
        AddedWriteBytes => reading("added_write_bytes", "What the loop's demotions have copied to the slow tier, and those pages have written there since."),
        Promoted => reading("promoted_pages", "Pages moved from the slow tier to DRAM."),
        Demoted => reading("demoted_pages", "Pages moved from DRAM to the slow tier."),
        Recoloured => reading("recoloured_pages", "Pages moved to another bank or slab of their channel."),
        Spilled => reading("spilled_pages", "Demotions made to balance bandwidth."),
        Split => reading("split_pages", "Pages of huge pages that were split."),
        Dropped => reading("dropped_pages", "Clean, idle page cache, and pages given up by MADV_FREE, that were dropped to make room."),
        CpuCopied => reading("cpu_copied_pages", "Pages moved by a locked CPU copy."),
        DmaCopied => reading("dma_copied_pages", "Pages moved by an unlocked DMA copy."),
        DmaDiscarded => reading("dma_discarded_pages", "DMA copies thrown away because the page may have changed."),
        DmaErrors => reading("dma_errors", "DMA transfers that failed or stopped short."),
        DmaTimeouts => reading("dma_timeouts", "DMA transfers that did not finish in time."),
        ColourFallback => reading("colour_fallback_pages", "Pages of bound tasks that got another colour or channel."),
        SkippedInPlace => reading("skipped_in_place_pages", "Pages already where they were asked to be."),
        SkippedUnmapped => reading("skipped_unmapped_pages", "Addresses with no mapping."),
        SkippedUntouched => reading("skipped_untouched_pages", "Mapped pages with no frame of their own."),
        SkippedPinned => reading("skipped_pinned_pages", "Pages pinned for I/O or a device."),
        SkippedBusy => reading("skipped_busy_pages", "Pages that were locked, referenced or under I/O."),
        SkippedNoRoom => reading("skipped_no_room_pages", "Pages whose destination was full."),
        SkippedPolicy => reading("skipped_policy_pages", "Pages held by a cpuset or memory policy."),
        SkippedBound => reading("skipped_bound_pages", "Pages pinned by a binding."),
        SkippedShared => reading("skipped_shared_pages", "Pages left where they are for the sake of a process or a protected cgroup that is no target, or of a device."),
        SkippedUnmovable => reading("skipped_unmovable_pages", "Pages of device or kernel memory, or of 1 GiB hugetlb pages."),
        SkippedRateLimit => reading("skipped_rate_limit_pages", "Moves put off by the rate limit."),
        SkippedNoGain => reading("skipped_no_gain_pages", "Promotions dropped because no page in DRAM was worth enough less."),
    }
}
