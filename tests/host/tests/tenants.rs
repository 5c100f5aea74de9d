// SPDX-License-Identifier: GPL-2.0

//! How limits are spelt, and what is left of floors among nested cgroups.

use memos_policy::abi::tenant::{resolve, Claim, Declared, LimitError, Tenant, NO_CEILING};
use memos_policy::seeded;
use memos_policy::units::TenantId;
use proptest::prelude::*;

/// The targets' effective limits, in the order given.
fn resolved(floors: &[(&str, u64)], dram_pages: u64) -> (Vec<Tenant>, Claim) {
    let declared = floors.iter().zip(1..).map(|(&(path, floor_pages), id)| Declared {
        id: TenantId(id),
        path: path.as_bytes(),
        limits: Tenant { floor_pages, ..Tenant::default() },
    });
    let mut table = [Tenant::default(); TenantId::COUNT];
    let claim = resolve(&declared.collect::<Vec<_>>(), dram_pages, &mut table);
    (table[1..=floors.len()].to_vec(), claim)
}

#[test]
fn sizes_take_binary_units_and_a_forgotten_unit_is_refused() {
    let ceiling = |text| {
        let mut tenant = Tenant::default();
        tenant.set("ceiling", text).map(|()| tenant.ceiling_pages)
    };
    let good = ["0", "8192", "8k", "3M", "2 GiB", "max"];
    assert_eq!(good.map(ceiling), [0, 2, 2, 768, 1 << 19, NO_CEILING].map(Ok));
    for text in ["", "512", "-1M", "1.5G", "1GB", "M", "16777216T"] {
        assert_eq!(ceiling(text), Err(LimitError::Size), "{text:?}");
    }
}

#[test]
fn nested_floors_follow_memory_low() {
    let floors =
        [("/a/b", 300), ("/a", 200), ("/a/c", 100), ("/a/d", 0), ("/ab", 0), ("/ab/x/y", 50)];
    let (tenants, claim) = resolved(&floors, 1000);
    let effective: Vec<_> =
        tenants.iter().map(|t| (t.floor_pages, t.parent.map(|p| p.0))).collect();
    let expected =
        [(150, Some(2)), (200, None), (50, Some(2)), (0, Some(2)), (0, None), (0, Some(5))];
    assert_eq!(effective, expected);
    assert_eq!(claim, Claim { floor_pages: 200, room_pages: 1000 });
}

#[test]
fn managing_the_whole_machine_takes_no_floor_away() {
    assert_eq!(resolved(&[("/a", 70), ("/", 0)], 100).0[0].floor_pages, 70);
}

#[test]
fn floors_that_dram_has_shrunk_under_can_only_come_down() {
    let claim = |floor| resolved(&[("/a", floor), ("/b", 60)], 100).1;
    assert_eq!(claim(41).check(claim(40)), Err(LimitError::Unmet(claim(41))));
    assert_eq!(claim(50).check(claim(60)), Ok(()));
}

proptest! {
    #![proptest_config(seeded!(256))]

    #[test]
    fn effective_floors_fit_their_parent_and_dram(floors: [u64; 6], dram: u64, shift in 12..64) {
        let paths = ["/a", "/a/b", "/a/b/c", "/a/d", "/e", "/e/f"];
        let asked: Vec<_> = paths.into_iter().zip(floors.map(|floor| floor >> shift)).collect();
        let (tenants, _) = resolved(&asked, dram >> shift);
        let floor = |at: usize| tenants[at].floor_pages;
        prop_assert!((0..6).all(|at| floor(at) <= asked[at].1));
        prop_assert!(floor(0) + floor(4) <= dram >> shift);
        prop_assert!(floor(1) + floor(3) <= floor(0) && floor(2) <= floor(1) && floor(5) <= floor(4));
    }
}
