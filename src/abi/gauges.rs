// SPDX-License-Identifier: GPL-2.0

//! The files in `state/` and `colour/`, which tell how things stand now. A page is 4 KiB.

use super::{reading, table, Reading};

table! {
    /// A number in `state/`.
    Gauge: Reading {
        Processes => reading("processes", "Target processes in the last pass."),
        BackoffMs => reading("backoff_ms", "The present rest between passes."),
        FastHotWd => reading("fast_hot_wd_pages", "Hot WD pages in DRAM in the last pass."),
        FastHotRd => reading("fast_hot_rd_pages", "Hot RD pages in DRAM in the last pass."),
        SlowHotWd => reading("slow_hot_wd_pages", "Hot WD pages on the slow tier in the last pass."),
        SlowHotRd => reading("slow_hot_rd_pages", "Hot RD pages on the slow tier in the last pass."),
        Thrashing => reading("thrashing_pages", "Thrashing pages in the last pass."),
        Frequent => reading("frequently_touched_pages", "Frequently-touched pages in the last pass."),
        Rare => reading("rarely_touched_pages", "Rarely-touched pages in the last pass."),
        DmaChannels => reading("dma_channels", "DMA channels held."),
        DmaQuarantined => reading("dma_quarantined_pages", "Frames kept from reuse because a hung engine may still write them."),
        FastBandwidth => reading("fast_mib_per_s", "DRAM's bandwidth in use. Without perf events it is an upper bound, which counts each used page whole."),
        SlowBandwidth => reading("slow_mib_per_s", "The same for the slow tier. slow_reads_per_s and slow_writes_per_s are the closer estimate."),
        Spilled => reading("spilled_pages", "Hot pages that bandwidth balancing keeps on the slow tier."),
        MigrationPauses => reading("migration_pauses", "Open files, such as those of memosctl record --no-migrate, that have paused migration."),
        ShadowBytes => reading("shadow_bytes", "Memory that SysMon keeps for the frames."),
        ColourListBytes => reading("colour_list_bytes", "Memory that the colour free lists take."),
        AgeMs => reading("age_ms", "The time since the module was loaded, which the counters cover."),
        ViewAgeMs => reading("view_age_ms", "The time since the last pass ended."),
        SlowReads => reading("slow_reads_per_s", "The 64-byte lines that the targets read from the slow tier, as the last pass estimated them."),
        SlowWrites => reading("slow_writes_per_s", "The same for the lines that they write there."),
        HeldPolicy => reading("held_policy_pages", "Pages that would repay a promotion, but for a cpuset or memory policy."),
        HeldBound => reading("held_bound_pages", "The same, but for a binding."),
        HeldPinned => reading("held_pinned_pages", "The same, but for a pin for I/O."),
        HeldPool => reading("held_pool_pages", "The same, but for a hugetlb pool in DRAM that has no page to spare."),
        HeldCeiling => reading("held_ceiling_pages", "The same, but for their target's ceiling."),
        FirmwarePrices => reading("firmware_prices", "1 if the firmware gives the figures that the prices follow from."),
        SlowPersistent => reading("slow_persistent", "1 if the firmware calls a slow node persistent memory, which wears."),
        ReadPriceSet => reading("read_price_set", "1 if slow_read_ns was written, and so does not follow the machine."),
        WritePriceSet => reading("write_price_set", "The same for slow_write_ns."),
        MovePriceSet => reading("move_price_set", "1 if move_ns was written, and so does not follow the time of the loop's own moves."),
    }
}

table! {
    /// A word or list in `state/`.
    Fact: Reading {
        FastNodes => reading("fast_nodes", "The nodes of channel 0, as a node list."),
        SlowNodes => reading("slow_nodes", "The nodes of channel 1, as a node list."),
        Activity => reading("activity", "What the loop does, or why it moves nothing."),
        Dma => reading("dma", "Whether DMA is in use: ready, no_channel, failed or off."),
        BandwidthSource => reading("bandwidth_source", "Where bandwidth comes from: perf or estimate."),
        NumaBalancing => reading("numa_balancing", "1 if the kernel's NUMA balancing is on too."),
    }
}

table! {
    /// A file in `colour/`. Only root may read them.
    ColourFact: Reading {
        CacheMasks => reading("cache_masks", "The XOR masks that give the slab, lowest bit first."),
        BankMasks => reading("bank_masks", "The XOR masks that give the bank, lowest bit first."),
        Slabs => reading("slabs", "The number of cache slabs."),
        Banks => reading("banks", "The number of banks in a channel."),
        CacheFreq => reading("cache_freq", "Pages accessed in the last pass, for each slab."),
        FastBankFreq => reading("fast_bank_freq", "Pages accessed in the last pass, for each DRAM bank."),
        SlowBankFreq => reading("slow_bank_freq", "Pages accessed in the last pass, for each slow bank."),
        FastBankImbalance => reading("fast_bank_imbalance_pages", "The standard deviation of hot pages over the DRAM banks."),
        SlowBankImbalance => reading("slow_bank_imbalance_pages", "The standard deviation of hot pages over the slow banks."),
        ThrashingSlabs => reading("thrashing_slabs", "Slabs reserved for Thrashing pages, from slab 0 up."),
        RareSlabs => reading("rare_slabs", "Slabs reserved for Rarely-touched pages, from the last slab down."),
    }
}

table! {
    /// The words of `state/activity`.
    Activity: Reading {
        NoTarget => reading("no_target", "No process is a target."),
        Disabled => reading("disabled", "The enabled knob is 0."),
        MigrationOff => reading("migration_off", "migrate_enabled or channel_placement is 0, or a recording has paused migration."),
        NoSlowTier => reading("no_slow_tier", "There is no slow tier; check the memory tiers, or load with fast_nodes= and slow_nodes=."),
        NoFastTier => reading("no_fast_tier", "No node of the fast tier has memory."),
        Learning => reading("learning", "The first migration round has not run yet."),
        Migrating => reading("migrating", "Pages are moving."),
        RateLimited => reading("rate_limited", "Pages are moving as fast as rate_limit_mib_per_s allows."),
        Settled => reading("settled", "No page on the slow tier is used enough to repay a move."),
        NoGain => reading("no_gain", "DRAM is full of pages that are about as deserving as the best on the slow tier."),
        NoRoom => reading("no_room", "Pages should move, but their destination is full."),
        Held => reading("held", "Pages should move, but a cpuset, memory policy or binding holds them."),
        Busy => reading("busy", "Pages should move, but are pinned or busy."),
        BandwidthBound => reading("bandwidth_bound", "Hot pages stay on the slow tier because DRAM's bandwidth is at its bound."),
        OutOfMemory => reading("out_of_memory", "The loop could not allocate its own working memory, and will try again."),
    }
}

table! {
    /// Why a page moves or stays. The numbers are those of `MEMOS_IOC_EXPLAIN`.
    Reason: Reading {
        Unseen => reading("unseen", "No pass has seen it yet."),
        Untiered => reading("untiered", "Tiering is off, or its node is in neither tier."),
        Bound => reading("bound", "A binding holds it on its tier."),
        Policy => reading("policy", "A cpuset or memory policy holds it on its tier."),
        Pinned => reading("pinned", "It is pinned for I/O."),
        TooCold => reading("too_cold", "It stays on the slow tier: its use would not repay a move."),
        Outbid => reading("outbid", "It stays on the slow tier: its use would not repay making room in DRAM."),
        Promoting => reading("promoting", "Its use repays a move to DRAM, so it moves when there is room."),
        InUse => reading("in_use", "It stays in DRAM, where it is in use."),
        NotNeeded => reading("not_needed", "It is idle, and stays in DRAM until another page has use for its frame."),
    }
}
