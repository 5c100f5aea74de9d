// SPDX-License-Identifier: GPL-2.0

//! What one pass says about demand for DRAM: how many pages have each level, and what a level is worth.
//!
//! A level is a guess, and among many equal pages some always look better than others by chance. So
//! each pass checks the guesses of the one before. A *cohort* is the pages that began the pass at one
//! level, and a page is expected to be used as its whole cohort was. Luck does not last, so equal
//! pages come out equal, and pages that are only passing through come out worthless.

use super::cost::{Level, LEVELS};
use crate::heap::{filled, Array, NoMemory};
use crate::list::List;
use crate::sysmon::census::square_root;
use crate::sysmon::memory::Kind;
use crate::sysmon::pass::{Freedom, Sighting};
use crate::sysmon::usage::Usage;
use crate::tuning::CHANCE_PAGES;
use crate::units::{Channel, Node, NodeSet, TenantId};

/// Frames that pages compete for: a fast node's ordinary memory, or its hugetlb pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arena {
    /// The node.
    pub node: Node,
    /// Whether it is the pool.
    pub hugetlb: bool,
}

impl Arena {
    /// How many there can be.
    pub const COUNT: usize = 2 * NodeSet::LIMIT as usize;

    /// The ordinary memory of `node`.
    pub fn ordinary(node: Node) -> Self {
        Self { node, hugetlb: false }
    }

    /// The one that `page` could enter or leave.
    #[inline(always)]
    pub fn of(page: &Sighting) -> Option<Self> {
        let Freedom::Via(node) = page.freedom else { return None };
        Some(Self { node, hugetlb: page.folio.kind == Kind::Hugetlb })
    }

    /// Its place in a table of [`Arena::COUNT`].
    pub fn index(self) -> usize {
        (2 * usize::from(self.node.0) + usize::from(self.hugetlb)) % Self::COUNT
    }
}

/// Pages by level.
#[derive(Clone, Copy, Debug)]
pub struct Histogram(pub [u32; LEVELS]);

impl Default for Histogram {
    fn default() -> Self {
        Self([0; LEVELS])
    }
}

impl Histogram {
    /// Counts more `pages`.
    #[inline(always)]
    pub fn add(&mut self, level: Level, pages: u64) {
        self.0[level.index()] = self.0[level.index()].saturating_add(pages as u32);
    }

    fn absorb(&mut self, other: &Self) {
        other.levels().for_each(|(level, pages)| self.add(level, pages));
    }

    /// The levels that have pages, the least first.
    pub fn levels(&self) -> impl Iterator<Item = (Level, u64)> + Clone + '_ {
        Level::all()
            .zip(self.0.iter().map(|pages| u64::from(*pages)))
            .filter(|(_, pages)| *pages > 0)
    }
}

/// One tenant's pages that could enter or leave one arena.
#[derive(Clone, Copy, Debug, Default)]
pub struct Account {
    /// The arena.
    pub arena: Arena,
    /// The tenant.
    pub tenant: TenantId,
    /// By the channel that they are on.
    pub pages: [Histogram; 2],
    /// Those on the slow tier that were born in this pass.
    pub newborn: u64,
}

/// Pages that would repay a promotion and cannot have it, by cause.
#[derive(Clone, Copy, Debug, Default)]
pub struct Held {
    /// By a binding.
    pub bound: u64,
    /// By a cpuset or memory policy.
    pub policy: u64,
    /// By a pin for I/O.
    pub pinned: u64,
}

/// What a pass made of a page.
#[derive(Clone, Copy, Debug, Default)]
pub struct Verdict {
    /// Its level when the pass began.
    pub cohort: Level,
    /// Its level now.
    pub level: Level,
    /// Its use in the pass.
    pub fresh: Usage,
    /// The value of as much again.
    pub fresh_ns: u64,
}

/// What a cohort used in the pass.
#[derive(Clone, Copy, Debug, Default)]
struct Cohort {
    pages: u64,
    /// The sum of their fresh values, and of the squares of those in microseconds.
    fresh_ns: u64,
    squares: u64,
}

impl Cohort {
    #[inline(always)]
    fn with(self, other: Self) -> Self {
        Self {
            pages: self.pages + other.pages,
            squares: self.squares.saturating_add(other.squares),
            fresh_ns: self.fresh_ns.saturating_add(other.fresh_ns),
        }
    }

    fn mean_ns(self) -> u64 {
        self.fresh_ns / self.pages.max(1)
    }

    /// The mean, less and plus what chance may have added to it: about one standard deviation. A
    /// cohort of one keeps a little.
    fn bounds_ns(self) -> [u64; 2] {
        let (mean_ns, chance_ns) =
            (self.mean_ns(), 1000 * square_root(self.squares) / self.pages.max(1));
        [
            mean_ns.saturating_sub(chance_ns).max(mean_ns / CHANCE_PAGES),
            mean_ns.saturating_add(chance_ns / 2),
        ]
    }
}

/// The findings of one pass.
pub struct Ledger {
    /// In the order in which they were opened.
    pub accounts: List<Account>,
    last: usize,
    /// By channel and cohort.
    cohorts: Array<Cohort>,
    /// By channel and level: the cohorts that its pages belong to.
    origins: Array<Histogram>,
    /// By tenant and channel.
    pub resident: Array<[u64; 2]>,
    /// The targets' use of the slow tier in the pass.
    pub slow_use: Usage,
    /// Pages that cannot have the DRAM that they deserve.
    pub held: Held,
}

/// The place of a level in a table for both channels.
pub fn slot(channel: Channel, level: Level) -> usize {
    channel as usize * LEVELS + level.index()
}

impl Ledger {
    /// An empty one.
    pub fn new() -> Result<Self, NoMemory> {
        Ok(Self {
            accounts: List::new(0)?,
            last: 0,
            cohorts: filled(Cohort::default(), 2 * LEVELS)?,
            origins: filled(Histogram::default(), 2 * LEVELS)?,
            resident: filled([0; 2], TenantId::COUNT + 1)?,
            slow_use: Usage::default(),
            held: Held::default(),
        })
    }

    /// Adds what `other` found.
    pub fn absorb(&mut self, other: &Self) -> Result<(), NoMemory> {
        self.accounts.reserve(other.accounts.len())?;
        for part in other.accounts.iter() {
            if let Some(sum) = self.account(part.arena, part.tenant) {
                sum.pages.iter_mut().zip(&part.pages).for_each(|(sum, part)| sum.absorb(part));
                sum.newborn += part.newborn;
            }
        }
        self.cohorts
            .iter_mut()
            .zip(other.cohorts.iter())
            .for_each(|(sum, part)| *sum = sum.with(*part));
        self.origins.iter_mut().zip(other.origins.iter()).for_each(|(sum, part)| sum.absorb(part));
        let parts = other.resident.iter().flatten();
        self.resident.iter_mut().flatten().zip(parts).for_each(|(sum, part)| *sum += part);
        self.slow_use.add(other.slow_use, 1);
        self.held.bound += other.held.bound;
        self.held.policy += other.held.policy;
        self.held.pinned += other.held.pinned;
        Ok(())
    }

    /// The first account of each arena, with its place.
    pub fn arenas(&self) -> impl Iterator<Item = (usize, Arena)> + '_ {
        let arenas = self.accounts.iter().map(|account| account.arena).enumerate();
        arenas.filter(|(at, arena)| {
            self.accounts[..*at].iter().all(|earlier| earlier.arena != *arena)
        })
    }

    /// The place of an account.
    pub fn find(&self, arena: Arena, tenant: TenantId) -> Option<usize> {
        self.accounts.iter().position(|account| (account.arena, account.tenant) == (arena, tenant))
    }

    /// Opens it if need be, and if there is room.
    #[inline(always)]
    fn account(&mut self, arena: Arena, tenant: TenantId) -> Option<&mut Account> {
        if !self
            .accounts
            .get(self.last)
            .is_some_and(|last| (last.arena, last.tenant) == (arena, tenant))
        {
            self.last = self.open(arena, tenant);
        }
        self.accounts.get_mut(self.last)
    }

    #[inline(never)]
    fn open(&mut self, arena: Arena, tenant: TenantId) -> usize {
        self.find(arena, tenant).unwrap_or_else(|| {
            let end = self.accounts.len();
            self.accounts.push(Account { arena, tenant, ..Account::default() });
            end
        })
    }

    /// Counts so many `pages` of `tenant` on `channel`, and nothing more.
    #[inline(always)]
    pub fn add_resident(&mut self, tenant: TenantId, channel: Channel, pages: u64) {
        if let Some(resident) = self.resident.get_mut(tenant.index()) {
            resident[channel as usize] += pages;
        }
    }

    /// Counts so many `pages` like `page`, which are too new to have been sampled.
    pub fn add_newborn(&mut self, page: &Sighting, pages: u64) {
        let Some(channel) = page.channel else { return };
        self.add_resident(page.tenant, channel, pages);
        let arena = Arena::of(page).filter(|_| channel == Channel::Slow);
        if let Some(account) = arena.and_then(|arena| self.account(arena, page.tenant)) {
            account.newborn += pages;
        }
    }

    /// Enters so many `pages` like `page`. A promotion costs `promotion_ns`.
    #[inline(always)]
    pub fn add(&mut self, page: &Sighting, pages: u64, verdict: &Verdict, promotion_ns: u64) {
        let Some(channel) = page.channel else { return };
        self.add_resident(page.tenant, channel, pages);
        if channel == Channel::Slow {
            self.slow_use.add(verdict.fresh, pages);
        }
        if let Some(arena) = Arena::of(page) {
            return self.enter(arena, page.tenant, channel, pages, verdict);
        }
        let held = match page.freedom {
            _ if channel == Channel::Fast || verdict.level.value_ns() <= promotion_ns => return,
            Freedom::Bound => &mut self.held.bound,
            Freedom::Policy => &mut self.held.policy,
            Freedom::Pinned => &mut self.held.pinned,
            _ => return,
        };
        *held += pages;
    }

    /// Enters so many `pages` that could move.
    #[inline(always)]
    pub fn enter(
        &mut self,
        arena: Arena,
        tenant: TenantId,
        channel: Channel,
        pages: u64,
        verdict: &Verdict,
    ) {
        // Pages that are entered together may all have been caught by one sweep, so they are one witness.
        let fresh_ns = verdict.fresh_ns.saturating_mul(pages);
        let squares = (fresh_ns / 1000).saturating_pow(2);
        let cohort = &mut self.cohorts[slot(channel, verdict.cohort)];
        *cohort = cohort.with(Cohort { pages, fresh_ns, squares });
        self.origins[slot(channel, verdict.level)].add(verdict.cohort, pages);
        if let Some(account) = self.account(arena, tenant) {
            account.pages[channel as usize].add(verdict.level, pages);
            account.newborn +=
                if (channel, verdict.cohort) == (Channel::Slow, Level::NEW) { pages } else { 0 };
        }
    }

    /// The pages on the slow tier that were born in this pass.
    pub fn newborn(&self) -> u64 {
        self.accounts.iter().map(|account| account.newborn).sum()
    }

    /// The mean value of what a page of `cohort` used in the pass.
    pub fn cohort_ns(&self, channel: Channel, cohort: Level) -> u64 {
        self.cohorts[slot(channel, cohort)].mean_ns()
    }

    /// The value of what a page of `level` is expected to use in another pass like this one.
    pub fn expected_ns(&self, channel: Channel, level: Level) -> u64 {
        let peers = level
            .neighbours()
            .flat_map(|level| Channel::BOTH.map(|channel| self.cohorts[slot(channel, level)]));
        let peers = peers.fold(Cohort::default(), Cohort::with);
        let origins = self.origins[slot(channel, level)].levels();
        let pages: u64 = origins.clone().map(|(_, pages)| pages).sum();
        let shares = origins.map(|(origin, pages)| {
            let [least_ns, most_ns] = self.cohorts[slot(channel, origin)].bounds_ns();
            pages.saturating_mul(match channel {
                Channel::Fast => most_ns,
                // A first use may be the last. The pages that began where it is now tell whether it is.
                _ if origin.value_ns() == 0 && peers.pages > CHANCE_PAGES => {
                    least_ns.min(peers.mean_ns())
                }
                Channel::Slow => least_ns,
            })
        });
        shares.fold(0, u64::saturating_add) / pages.max(1)
    }
}
