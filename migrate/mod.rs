// SPDX-License-Identifier: GPL-2.0

//! Plans and carries out moves: which pages, how many, where to, by which engine, and when to look again.
//!
//! `cycle` is the loop. A `policy` turns a survey into a plan, and a `round` carries that out.

mod agenda;
pub mod auction;
pub mod auto;
pub mod balance;
mod claims;
pub mod cycle;
pub mod destination;
pub mod engine;
pub mod explain;
pub mod limits;
pub mod machine;
pub mod pace;
pub mod paper;
pub mod policy;
pub mod prices;
pub mod rate;
pub mod recolour;
pub mod report;
mod round;
mod turns;
