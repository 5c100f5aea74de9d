// SPDX-License-Identifier: GPL-2.0

//! The constants of tiering. Those of the hardware are knobs instead: see `abi::prices`.

// Estimating use

/// The lines that a program is taken to wait for when it touches a page. A copied record has more,
/// but all after its first are fetched ahead.
pub const READ_LINES: u64 = 4;
/// The lines that a write to a page is taken to write back. A lone one costs Optane as much as four.
pub const WRITTEN_LINES: u64 = 24;
/// Use is remembered for about this long.
pub const MEMORY_MS: u64 = 16_000;
/// Use is remembered for at least so many passes, since one alone is mostly chance.
pub const MEMORY_PASSES: u64 = 4;
/// A page that misses so many of its expected touches in a pass loses half of its credit at once.
pub const MISSED_TOUCHES: u64 = 4;
/// However few a cohort's pages are, one part in so many of their use is not put down to chance.
pub const SURE_PART: u64 = 4;

// Scanning

/// The pause before a pass's last look, which tells apart the rates that saturate every sample.
pub const SHORT_WINDOW_US: u64 = 1_000;
/// The last sample goes in parts of at least so many accessed pages, which keeps that window short.
pub const LEAST_PART_PAGES: u64 = 4_096;
/// The last sample has about so many parts at most, since each flushes a TLB.
pub const MOST_PARTS: u64 = 64;
/// A lot lists the pages of so many page tables at most. The others wait for another pass.
pub const LISTED_TABLES: u32 = 1_024;
/// A probe reads one in so many entries, and the hooks count one in so many frames.
pub const PROBE_STRIDE: usize = 16;

// Sharing among tenants

/// A tenant's memory warrants so much work for each page, as if two processes mapped all of it.
pub const WORK_PER_PAGE: u64 = 2;
/// Reading a page table is as much work as so many pages.
pub const TABLE_WORK: u64 = 32;
/// While others wait, a round follows so many further mappings of one tenant's shared pages.
pub const MOST_ROUND_ALIASES: u64 = 1 << 16;
/// Above a ceiling it follows those of so many rounds at once, since each further round costs a scan of them all.
pub const SHEDDING_ROUNDS: u64 = 8;
/// So many further mappings take as long as a move.
pub const MOVE_ALIASES: u64 = 8;

// The pace

/// The least time between two probes, which bounds the wake-ups of an idle machine.
pub const PROBE_GAP_MS: u64 = 100;
/// The least time after which idle page tables are read again, in case their pages were freed.
pub const REFRESH_MS: u64 = 30_000;
/// A scan is due once the pages that it could help have lost so many times its cost.
pub const PATIENCE: u64 = 4;
/// How much each rest outgrows the last.
pub const REST_GROWTH: u64 = 4;
/// Rests outgrow `max_backoff_ms` only after a round that left so much of the slow tier's traffic.
pub const STABLE_PERCENT: u64 = 75;
/// The longest rest while a limit has to be kept, or work is left over.
pub const BUSY_REST_MS: u64 = 700;

// The policy auto

/// Use is expected to last as long again as it has, and this much longer.
pub const LASTING_MS: u64 = 2_000;
/// Use is expected to last at most so many times as long as it has.
pub const OPTIMISM: u64 = 16;
/// What the predictor's verdict multiplies that time by, from Un_WD to WD_Freq_H.
pub const HORIZON_FACTORS: [u64; 3] = [1, 2, 4];
/// A bit counts a page that comes into use only once. So a cohort of victims may be used up to so
/// many times as often as it seems, as far as [`MISSED_TOUCHES`] for each page.
pub const MOST_UNDERCOUNT: u64 = 16;
/// A tenant may have so many scans before its moves have saved anything.
pub const ADVANCE_SCANS: u64 = 4;
/// The bids of a tenant whose moves do not pay still count for so many percent, so that it can recover.
pub const LEAST_TRUST_PERCENT: u64 = 12;
/// One bit of a huge page is taken to stand for so many of its pages, until some are measured. It is
/// the geometric mean of 1 and 512.
pub const GUESSED_PAGES: u64 = 23;
/// The used part of a sparse huge page has so many times the use of the rest. Less may be chance.
pub const SKEW: u64 = 4;

// Moving

/// The most pages in one round, which bounds the memory of the hotness lists.
pub const MOST_ROUND_PAGES: u64 = 1 << 20;
/// The pages that move together.
pub const BATCH_PAGES: usize = 512;
/// So many pages of a huge page move in the time of one base page, since they share all but the copy.
pub const HUGE_SPEEDUP: u64 = 3;
/// A split takes as long as so many moves.
pub const SPLIT_MOVES: u64 = 32;
/// Once one in so many active pages has changed tier, the census is too stale to recolour by.
pub const STALE_SHARE: u64 = 32;
/// What a better colour saves for each touch: a few misses.
pub const RECOLOUR_NS: u64 = 320;
