// SPDX-License-Identifier: GPL-2.0

//! What holds for the whole of a pass, and where that lets a page go.

use super::memory::{Folio, Kind};
use super::page::PageState;
use super::table::{Standing, TableState};
use crate::units::{Arena, Channel, Home, Node, NodeSet, TenantSet, Tiers, REGION_SIZE};

/// What holds for the whole of a pass.
#[derive(Clone, Copy, Debug, Default)]
pub struct Pass {
    /// How many passes came before.
    pub number: u64,
    /// Its samples.
    pub samples: u32,
    /// The share of regions that it covers.
    pub percent: u32,
    /// Whether it reads the tables in use that are wholly in DRAM, and so ranks all of DRAM.
    pub deep: bool,
    /// The tenants whose turn it is not.
    pub absent: TenantSet,
    /// Quiet tables that were last read before this time are read again.
    pub refreshed_ms: u64,
    /// The time between two ticks of the idle clock, or 0 if it stands still.
    pub idle_period_ms: u64,
    /// Whether it looks for page cache in DRAM that is nobody's.
    pub seeking: bool,
    /// Whether pages may change channel.
    pub tiering: bool,
    /// The tiers.
    pub tiers: Tiers,
    /// Fast nodes that promotions avoid if there is another: far DRAM is still better than the slow tier.
    pub crowded: NodeSet,
    /// The size of the last-level cache.
    pub cache_pages: u64,
}

impl Pass {
    /// Whether the region or block at `address` is in this pass's share.
    pub fn covers(&self, address: usize) -> bool {
        let percent = u64::from(self.percent);
        // 37 is coprime to 100, so neighbours fall into different shares.
        let place = || (address / REGION_SIZE) as u64 * 37 % 100;
        percent >= 100 || (place() + 100 - self.number % 100 * percent % 100) % 100 < percent
    }

    /// The pages of all regions, if its share has so many `pages`.
    pub fn whole(&self, pages: u64) -> u64 {
        pages * 100 / u64::from(self.percent.max(1))
    }

    /// Whether it knows every page that could leave DRAM.
    pub fn is_complete(&self) -> bool {
        self.deep && self.absent.is_empty()
    }

    /// Whether it passes over a table in use.
    pub fn skips(&self, table: TableState) -> bool {
        table.standing() == Standing::Placed && !self.deep
    }

    /// Whether the idle clock has ticked in the `elapsed_ms` up to `now_ms`.
    pub fn ticks(&self, now_ms: u64, elapsed_ms: u64) -> bool {
        now_ms.checked_rem(self.idle_period_ms).is_some_and(|since_tick| since_tick < elapsed_ms)
    }

    /// Whether more use of a page on `node` is a reason to end a rest.
    pub fn is_urgent(&self, node: Node) -> bool {
        !(self.tiering && self.tiers.fast.contains(node))
    }

    /// Where the folio with this `state` is, and can go. It is used at `home`, and `allowed` on those nodes.
    #[inline(always)]
    pub fn place(
        &self,
        distance: impl Fn(Node, Node) -> u32,
        home: Home,
        folio: &Folio,
        allowed: NodeSet,
        state: PageState,
    ) -> Place {
        let channel = self.tiers.channel(folio.node);
        let freedom = match channel.filter(|_| self.tiering) {
            None => Freedom::Untiered,
            Some(_) if state.pins().channel => Freedom::Bound,
            Some(_) if folio.pinned => Freedom::Pinned,
            Some(channel) => {
                let nodes = self.tiers.nodes(channel.other()).and(allowed);
                let roomy = Some(nodes.without(self.crowded)).filter(|nodes| !nodes.is_empty());
                let via = match channel {
                    Channel::Fast => (!nodes.is_empty()).then_some(folio.node),
                    Channel::Slow => roomy
                        .unwrap_or(nodes)
                        .nearest(home.user_of(folio.node, &distance), &distance),
                };
                let hugetlb = folio.kind == Kind::Hugetlb;
                via.map_or(Freedom::Policy, |node| Freedom::Via(Arena { node, hugetlb }))
            }
        };
        Place { channel, freedom }
    }
}

/// Whether a page can change channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub enum Freedom {
    /// It can leave this arena, or enter it.
    Via(Arena),
    /// Tiering is off, or a tier is missing.
    #[default]
    Untiered,
    /// A binding holds it.
    Bound,
    /// A cpuset or memory policy holds it.
    Policy,
    /// It is pinned for I/O.
    Pinned,
    /// Too little is known of its use, or it failed to move lately.
    Withheld,
}

/// Where a page is, and can go.
#[derive(Clone, Copy, Debug, Default)]
pub struct Place {
    /// Its channel, if its node is in a tier.
    pub channel: Option<Channel>,
    /// Whether it can change channel.
    pub freedom: Freedom,
}

impl Place {
    /// The arena that it can leave or enter.
    #[inline(always)]
    pub fn arena(self) -> Option<Arena> {
        match self.freedom {
            Freedom::Via(arena) => Some(arena),
            _ => None,
        }
    }

    /// The same, but if `withhold` it stays where it is.
    #[inline(always)]
    pub fn withheld(self, withhold: bool) -> Self {
        match self.freedom {
            Freedom::Via(_) if withhold => Self { freedom: Freedom::Withheld, ..self },
            _ => self,
        }
    }
}
