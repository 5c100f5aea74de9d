// SPDX-License-Identifier: GPL-2.0

//! The tenants' floors and ceilings, against the DRAM that a plan leaves each with.

use crate::abi::tenant::{lineage, Tenant};
use crate::heap::{filled, Array, NoMemory};
use crate::sysmon::survey::Holdings;
use crate::units::{Channel, TenantId};

pub(super) struct Claims<'a> {
    tenants: &'a [Tenant],
    /// By tenant, with those nested in it.
    pages: Array<u64>,
}

impl<'a> Claims<'a> {
    /// Both are by tenant.
    pub(super) fn new(tenants: &'a [Tenant], holdings: &[Holdings]) -> Result<Self, NoMemory> {
        let mut claims = Self { tenants, pages: filled(0, tenants.len())? };
        for (id, Holdings { resident, .. }) in (0..=u8::MAX).zip(holdings) {
            claims.add(TenantId(id), resident[Channel::Fast as usize] as i64);
        }
        Ok(claims)
    }

    pub(super) fn add(&mut self, id: TenantId, pages: i64) {
        for (id, _) in lineage(self.tenants, id) {
            self.pages[id.index()] = self.pages[id.index()].saturating_add_signed(pages);
        }
    }

    /// The limits on `id` that do not also cover `other`, each with the pages that count against it.
    fn apart(&self, id: TenantId, other: TenantId) -> impl Iterator<Item = (&Tenant, u64)> {
        let shared = move |outer: TenantId| lineage(self.tenants, other).any(|(id, _)| id == outer);
        let apart = lineage(self.tenants, id).take_while(move |(outer, _)| !shared(*outer));
        apart.map(|(id, limits)| (limits, self.pages[id.index()]))
    }

    /// How many frames `taker` may have of `giver` before it reaches a ceiling.
    pub(super) fn below_ceiling(&self, taker: TenantId, giver: TenantId) -> u64 {
        let rooms = self
            .apart(taker, giver)
            .map(|(limits, pages)| limits.ceiling_pages.saturating_sub(pages));
        rooms.min().unwrap_or(u64::MAX)
    }

    /// How many `giver` can give to `taker` before it reaches a floor.
    pub(super) fn above_floor(&self, giver: TenantId, taker: TenantId) -> u64 {
        let floors = self.apart(giver, taker).filter(|(limits, _)| limits.floor_pages > 0);
        floors
            .map(|(limits, pages)| pages.saturating_sub(limits.floor_pages))
            .min()
            .unwrap_or(u64::MAX)
    }

    /// How many `taker` may have of `giver` by right, to reach a floor.
    pub(super) fn below_floor(&self, taker: TenantId, giver: TenantId) -> u64 {
        let lacks = self
            .apart(taker, giver)
            .map(|(limits, pages)| limits.floor_pages.saturating_sub(pages));
        lacks.max().unwrap_or(0)
    }

    /// How many pages of `id` must leave for the ceilings over it to hold.
    pub(super) fn above_ceiling(&self, id: TenantId) -> u64 {
        let excess = |(limits, pages): (&Tenant, u64)| pages.saturating_sub(limits.ceiling_pages);
        self.apart(id, TenantId::NOBODY).map(excess).max().unwrap_or(0)
    }
}
