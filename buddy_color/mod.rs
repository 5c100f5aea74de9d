// SPDX-License-Identifier: GPL-2.0

//! Colours: the geometry that gives a frame its slab and bank, and free lists by colour.

pub mod binding;
pub mod geometry;
pub mod lists;
pub mod masks;
pub mod take;
