// SPDX-License-Identifier: GPL-2.0

//! SysMon: learns how often each page is read and written, and keeps that in a word for each frame.

pub mod census;
pub mod marks;
pub mod memory;
pub mod page;
pub mod pass;
pub mod predictor;
pub mod sampler;
pub mod table;
pub mod usage;
mod word;
