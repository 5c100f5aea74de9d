// SPDX-License-Identifier: GPL-2.0

//! What comes of asking the colour lists for a frame.

/// The outcome of asking for a frame of one colour.
pub enum Take<T> {
    /// The frame.
    Got(T),
    /// None of that colour is free.
    NoneOfColour,
    /// The memory may give no frame of any colour.
    Full,
}

impl<T> Take<T> {
    /// The frame, if there is one.
    pub fn got(self) -> Option<T> {
        match self {
            Self::Got(frame) => Some(frame),
            _ => None,
        }
    }
}
