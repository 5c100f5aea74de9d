// SPDX-License-Identifier: GPL-2.0

//! The whole loop with several tenants and sockets.

mod programs;

use memos_policy::abi::knobs::Knob;
use memos_policy::abi::tenant::Tenant;
use memos_policy::model::Owner;
use memos_policy::units::{Home, Node, NodeSet, TenantId};
use programs::{written, Machine, DRAM, MIB, NVM};
use std::ops::Range;

const FIRST: Range<u32> = 0..8 * MIB;
const SECOND: Range<u32> = 8 * MIB..16 * MIB;

/// The first tenant fills DRAM, and has these `limits`.
fn rivals(limits: Tenant, rates: [f64; 2]) -> Machine {
    let machine = Machine::new(FIRST.end);
    for (id, pages, node) in [(1, FIRST, DRAM), (2, SECOND, NVM)] {
        machine.world().describe(Owner { tenant: Some(TenantId(id)), ..Owner::new(id.into()) });
        machine
            .map_folios(id.into(), pages.clone(), 1, node)
            .use_at(pages, |_| written(rates[usize::from(id) - 1]));
    }
    machine.world().tenants[1] = limits;
    machine
}

#[test]
fn a_floor_holds_against_a_hotter_tenant_and_heat_decides_the_rest() {
    let machine =
        rivals(Tenant { floor_pages: (2 * MIB).into(), ..Tenant::default() }, [2.0, 500.0]);
    assert_eq!([FIRST, SECOND].map(|pages| machine.run(20.0).in_dram(pages)), [25, 75]);
}

#[test]
fn a_ceiling_is_in_force_within_two_seconds_however_hot_the_tenant() {
    let machine =
        rivals(Tenant { ceiling_pages: (2 * MIB).into(), ..Tenant::default() }, [500.0, 0.0]);
    assert_eq!([2.0, 30.0].map(|seconds| machine.run(seconds).in_dram(FIRST)), [25, 25]);
}

#[test]
fn priority_decides_between_equally_hot_tenants() {
    assert!(rivals(Tenant::default(), [100.0; 2]).run(20.0).in_dram(FIRST) >= 98);
    assert_eq!(
        rivals(Tenant { priority: 10, ..Tenant::default() }, [100.0; 2]).run(20.0).in_dram(FIRST),
        0
    );
}

#[test]
fn case_28_a_busy_socket_does_not_take_the_whole_budget() {
    let machine = Machine::with(&[(128 * MIB).into(); 2], &[(Knob::RateLimitMibPerS, 16)]);
    let (large, small) = (0..128 * MIB, 128 * MIB..132 * MIB);
    machine.world().describe(Owner { home: Home::at(Node(1)), ..Owner::new(1) });
    machine.map(large.clone(), Node(2)).use_at(large.clone(), |_| written(1000.0));
    machine
        .map_folios(1, small.clone(), 1, Node(2))
        .use_at(small.clone(), |_| written(200.0))
        .run(1.0);
    assert!(small.into_iter().all(|id| machine.world().node(id) == Some(Node(1))));
    assert!(machine.in_dram(large) < 25);
}

#[test]
fn a_process_on_two_sockets_gets_its_pages_on_the_one_that_they_are_nearer_to() {
    // The slow node is next to the second socket.
    for (others, socket) in [(NodeSet::default(), Node(0)), (NodeSet::of(Node(1)), Node(1))] {
        let machine = Machine::with(&[(16 * MIB).into(); 2], &[]);
        machine.world().describe(Owner { home: Home { socket: Node(0), others }, ..Owner::new(0) });
        machine.map(FIRST, Node(2)).use_at(FIRST, |_| written(200.0)).run(1.0);
        assert!(FIRST.into_iter().all(|id| machine.world().node(id) == Some(socket)));
    }
}
