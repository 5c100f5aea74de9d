// SPDX-License-Identifier: GPL-2.0

//! The settings, and the signals that wake or halt the loop.

use crate::abi::knobs::{Knob, KnobError, Settings, AUTO};
use crate::abi::prices::LinePrices;
use crate::refuse;
use crate::sys::device::FileId;
use crate::sys::system;
use crate::sys::task::TaskRef;
use core::sync::atomic::{AtomicBool, AtomicU64, Ordering::Relaxed};
use kernel::prelude::*;
use kernel::sync::{new_condvar, new_mutex, CondVar, Mutex};

/// What the firmware says of the slow tier.
#[derive(Clone, Copy, Default)]
pub(crate) struct Firmware {
    pub(crate) prices: Option<LinePrices>,
    pub(crate) persistent: bool,
}

/// The knobs as they were set, and the open files that have paused migration.
struct Wishes {
    knobs: Settings,
    firmware: Firmware,
    /// By knob: whether it holds what a user wrote.
    written: [bool; Knob::COUNT],
    pauses: KVec<Option<FileId>>,
}

impl Wishes {
    fn new() -> Self {
        Self {
            knobs: Settings::default(),
            firmware: Firmware::default(),
            written: [false; Knob::COUNT],
            pauses: KVec::new(),
        }
    }

    fn set(&mut self, knob: Knob, text: &str) -> Result<(), KnobError> {
        let is_auto = knob.takes_auto() && text.trim() == AUTO;
        if !is_auto {
            self.knobs.set(knob, text)?;
        } else if knob == Knob::MoveNs && self.written[knob as usize] {
            self.knobs.set_move_price(knob.spec().default.into());
        }
        self.written[knob as usize] = !is_auto;
        self.follow_firmware();
        Ok(())
    }

    fn follow_firmware(&mut self) {
        for (knob, value) in self.firmware.prices.unwrap_or(LinePrices::DEFAULT).knobs() {
            if !self.written[knob as usize] {
                // A price is in range, and contradicts no other knob.
                let _ = self.knobs.set_all(&[(knob, value)]);
            }
        }
    }

    fn pauses(&self) -> usize {
        self.pauses.iter().flatten().count()
    }

    fn effective(&self) -> Settings {
        let mut settings = self.knobs;
        if self.pauses() > 0 {
            // 0 is in range, and contradicts no other knob.
            let _ = settings.set(Knob::MigrateEnabled, "0");
        }
        settings
    }
}

#[pin_data]
pub(crate) struct Control {
    #[pin]
    settings: Mutex<Wishes>,
    #[pin]
    changed: CondVar,
    /// The loop holds this while it moves pages.
    #[pin]
    pub(crate) round: Mutex<()>,
    /// Counts changes to the settings, the targets and the tiers. Rises only under `settings`.
    changes: AtomicU64,
    /// Counts the changes that make a round under way wrong.
    halts: AtomicU64,
    stopping: AtomicBool,
    tiering: AtomicBool,
}

impl Control {
    pub(crate) fn new() -> impl PinInit<Self> {
        pin_init!(Self {
            settings <- new_mutex!(Wishes::new()),
            changed <- new_condvar!(),
            round <- new_mutex!(()),
            changes: AtomicU64::new(0),
            halts: AtomicU64::new(0),
            stopping: AtomicBool::new(false),
            tiering: AtomicBool::new(Settings::default().is_tiering()),
        })
    }

    /// What is in force: `migrate_enabled` is 0 during a pause.
    pub(crate) fn settings(&self) -> Settings {
        self.settings.lock().effective()
    }

    /// The knob as it was set.
    pub(crate) fn knob(&self, knob: Knob) -> u32 {
        self.settings.lock().knobs.get(knob)
    }

    /// Whether the knob holds what a user wrote.
    pub(crate) fn is_written(&self, knob: Knob) -> bool {
        self.settings.lock().written[knob as usize]
    }

    pub(crate) fn firmware(&self) -> Firmware {
        self.settings.lock().firmware
    }

    /// Gives its prices to the knobs that no user has written. The caller nudges the loop.
    pub(crate) fn follow_firmware(&self, firmware: Firmware) {
        let mut wishes = self.settings.lock();
        // Linux forgets the figures of a node that is removed, even if it comes back.
        let known =
            wishes.firmware.prices.filter(|_| wishes.firmware.persistent == firmware.persistent);
        wishes.firmware = Firmware { prices: firmware.prices.or(known), ..firmware };
        wishes.follow_firmware();
    }

    /// Gives `move_ns` the `measured` time unless a user has written it, and returns the knob.
    pub(crate) fn price_move(&self, measured: u64) -> u32 {
        let mut wishes = self.settings.lock();
        if !wishes.written[Knob::MoveNs as usize] {
            wishes.knobs.set_move_price(measured);
        }
        wishes.knobs.get(Knob::MoveNs)
    }

    pub(crate) fn pauses(&self) -> usize {
        self.settings.lock().pauses()
    }

    /// Stops migration until [`Control::resume`], and says whether `file` had not done so before.
    pub(crate) fn pause(&self, file: FileId) -> Result<bool> {
        let mut wishes = self.settings.lock();
        if wishes.pauses.contains(&Some(file)) {
            return Ok(false);
        }
        match wishes.pauses.iter_mut().find(|slot| slot.is_none()) {
            Some(free) => *free = Some(file),
            None => wishes.pauses.push(Some(file), GFP_KERNEL)?,
        }
        self.tiering.store(false, Relaxed);
        drop(wishes);
        self.halt();
        Ok(true)
    }

    pub(crate) fn resume(&self, file: FileId) {
        let mut wishes = self.settings.lock();
        let Some(slot) = wishes.pauses.iter_mut().find(|slot| **slot == Some(file)) else { return };
        *slot = None;
        self.tiering.store(wishes.effective().is_tiering(), Relaxed);
        drop(wishes);
        self.nudge();
    }

    /// [`Settings::is_tiering`] for the present settings, in any context.
    pub(crate) fn is_tiering(&self) -> bool {
        self.tiering.load(Relaxed)
    }

    pub(crate) fn set(&self, knob: Knob, text: &str) -> Result {
        let mut settings = self.settings.lock();
        settings
            .set(knob, text)
            .map_err(|why| refuse!(EINVAL, "{}={:?}: {why}", knob.spec().name, Clipped(text)))?;
        self.tiering.store(settings.effective().is_tiering(), Relaxed);
        let turned_off = !settings.knobs.on(knob);
        drop(settings);
        match knob {
            Knob::Enabled | Knob::MigrateEnabled | Knob::ChannelPlacement if turned_off => {
                self.halt()
            }
            _ => self.nudge(),
        }
        Ok(())
    }

    /// Tells the loop that something changed.
    pub(crate) fn nudge(&self) {
        let _settings = self.settings.lock();
        self.changes.fetch_add(1, Relaxed);
        self.changed.notify_all();
    }

    /// The same, and returns only when no page moves any more for the old state of things.
    pub(crate) fn halt(&self) {
        self.halts.fetch_add(1, Relaxed);
        self.nudge();
        drop(self.round.lock());
    }

    pub(crate) fn stop(&self) {
        self.stopping.store(true, Relaxed);
        self.halts.fetch_add(1, Relaxed);
        // Waiting for the round is left to `kthread_stop()`, whose signal ends a DMA driver's own waits.
        self.nudge();
    }

    pub(crate) fn is_stopping(&self) -> bool {
        self.stopping.load(Relaxed)
    }

    pub(crate) fn changes(&self) -> u64 {
        self.changes.load(Relaxed)
    }

    pub(crate) fn halts(&self) -> u64 {
        self.halts.load(Relaxed)
    }

    /// Sleeps until `deadline_ms`, if there is one, or until there are more changes than `seen`. A thaw
    /// ends it too.
    pub(crate) fn sleep(&self, seen: u64, deadline_ms: Option<u64>) {
        let mut settings = self.settings.lock();
        while self.changes() == seen && !self.is_stopping() && !TaskRef::current().is_freezing() {
            // Interruptible sleep keeps an idle kthread out of the load average.
            match deadline_ms.map(|deadline| deadline.saturating_sub(system::now_ms())) {
                None => drop(self.changed.wait_interruptible(&mut settings)),
                Some(0) => break,
                Some(left) => {
                    let jiffies =
                        kernel::time::msecs_to_jiffies(left.try_into().unwrap_or(i32::MAX as u32));
                    let _ = self.changed.wait_interruptible_timeout(&mut settings, jiffies);
                }
            }
        }
        drop(settings);
        system::try_to_freeze();
    }
}

/// The start of a user's text, for the log.
pub(super) struct Clipped<'a>(pub(super) &'a str);

impl core::fmt::Debug for Clipped<'_> {
    fn fmt(&self, f: &mut core::fmt::Formatter<'_>) -> core::fmt::Result {
        self.0.trim().chars().take(40).try_for_each(|c| write!(f, "{}", c.escape_debug()))
    }
}
