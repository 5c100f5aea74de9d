// SPDX-License-Identifier: GPL-2.0

//! SysMon: learns how often each page is read and written, and keeps that in a word for each frame.
//!
//! `scan` reads the page tables and the page cache, and gives a `survey`. Nothing here decides.

pub mod census;
pub mod class;
mod close;
pub mod forget;
pub mod marks;
pub mod memory;
pub mod page;
pub mod pass;
pub mod predictor;
pub mod rations;
pub mod reuse;
mod sample;
pub mod scan;
pub mod survey;
pub mod table;
pub mod usage;
mod word;
