// SPDX-License-Identifier: GPL-2.0

//! The policy: which pages move, how many, where to, by which engine, and when to look again.
//!
//! `cycle` is the loop, and `decide` the one test that every move passes.

mod agenda;
pub mod balance;
mod claims;
pub mod cost;
pub mod cycle;
pub mod decide;
mod demand;
pub mod destination;
pub mod engine;
pub mod explain;
pub mod facts;
mod gather;
pub mod hotness_list;
mod huge;
pub mod ledger;
pub mod machine;
pub mod pace;
pub mod rate;
pub mod recolour;
pub mod report;
mod review;
mod round;
mod watch;
