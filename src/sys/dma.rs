// SPDX-License-Identifier: GPL-2.0

//! Copies pages through the dmaengine API.

use super::c;
use super::folio::{FolioRef, Frame};
use super::isolated::Isolated;
use super::migrate::{Stage, Transfer};
use super::system;
use super::system::GFP_OPTIONAL;
use crate::units::PAGE_SIZE;
use core::mem::ManuallyDrop;
use core::ptr::{addr_of_mut, null};
use core::sync::atomic::{AtomicI32, Ordering::SeqCst};
use kernel::error::from_err_ptr;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};
use kernel::types::Opaque;

/// Where a driver falls short of what dmaengine promises.
#[derive(Clone, Copy)]
struct Quirks {
    /// It only logs a failed copy, and calls back as if all had gone well.
    hides_errors: bool,
    /// Terminating frees its descriptors, and leaves the engine running.
    feigns_stop: bool,
    /// With more copies outstanding it may sleep for a descriptor, for ever if the engine stalls.
    depth: i32,
}

impl Quirks {
    fn of(driver: &[u8]) -> Self {
        let none = Self { hides_errors: false, feigns_stop: false, depth: i32::MAX };
        match driver {
            b"ptdma" | b"ccp" => Self { hides_errors: true, feigns_stop: true, ..none },
            b"idxd" => Self { depth: 16, ..none },
            _ => none,
        }
    }
}

/// A channel that can copy memory.
///
/// # Invariants
///
/// We are its only client until drop.
#[pin_data(PinnedDrop)]
pub(crate) struct DmaChannel {
    raw: *mut c::dma_chan,
    quirks: Quirks,
    /// Keeps one flight from cancelling descriptors that another is still setting up.
    #[pin]
    turn: Mutex<()>,
}

// SAFETY: Providers lock their channels themselves.
unsafe impl Send for DmaChannel {}
// SAFETY: As above.
unsafe impl Sync for DmaChannel {}

impl DmaChannel {
    /// Takes a free channel, which may be a private one. May sleep.
    pub(crate) fn request() -> Option<Arc<Self>> {
        // SAFETY: Has no precondition beyond a context that may sleep.
        let raw = from_err_ptr(unsafe { c::c_dma_request() }).ok()?;
        // SAFETY: The channel keeps its driver, and so the name, alive.
        let driver = unsafe { CStr::from_char_ptr(c::c_dma_driver(raw)) };
        let quirks = Quirks::of(driver.as_bytes());
        Arc::pin_init(pin_init!(Self { raw, quirks, turn <- new_mutex!(()) }), GFP_OPTIONAL)
            // SAFETY: The channel is ours, and nothing has taken it over.
            .inspect_err(|_| unsafe { c::c_dma_release(raw) })
            .ok()
    }

    /// Cancels every copy, and says whether the engine has surely stopped. May sleep.
    fn stop(&self) -> bool {
        let _turn = self.turn.lock();
        // SAFETY: The channel is ours.
        !self.quirks.feigns_stop
            && unsafe { c::c_dma_can_synchronize(self.raw) && c::c_dma_terminate(self.raw) == 0 }
    }
}

#[pinned_drop]
impl PinnedDrop for DmaChannel {
    fn drop(self: Pin<&mut Self>) {
        // SAFETY: The channel is ours.
        unsafe { c::c_dma_release(self.raw) }
    }
}

/// One page's copy, mapped for the device.
struct PageCopy {
    /// Its transfer's place in the batch.
    index: usize,
    from: c::dma_addr_t,
    to: c::dma_addr_t,
    frame: Frame,
}

/// The residue that drivers report cannot be trusted. So a frame goes out with a seal in
/// its last word, and a copy that leaves the seal there has stopped short.
fn seal(frame: &Frame) -> (*mut u64, u64) {
    let page = frame.folio().call(c::c_folio_address).cast::<u64>();
    (
        page.wrapping_byte_add(PAGE_SIZE).wrapping_sub(1),
        0x5ea1_ed00_c0de_f00d ^ frame.pfn().0 as u64,
    )
}

fn same_contents(a: FolioRef<'_>, b: FolioRef<'_>) -> bool {
    // SAFETY: Both are live. A write during the comparison is the watch's to catch.
    unsafe { c::c_pages_differ(a.raw(), b.raw()) == 0 }
}

/// How a flight ended.
pub(crate) enum Landing {
    /// Every copy is whole.
    Copied,
    /// Some copy failed or stopped short.
    Failed,
    /// It took too long, and was cancelled.
    Cancelled,
    /// It took too long, and the engine cannot be stopped.
    Hung(Flight),
}

/// The copies that one channel has been given.
///
/// # Invariants
///
/// Until `over`, the device may write the frames and the provider may call back with `wait`, so
/// neither is freed, and the channel is not released. The source pages are only read, so they are not held.
pub(crate) struct Flight {
    channel: Arc<DmaChannel>,
    device: *mut c::device,
    wait: ManuallyDrop<KBox<Opaque<c::memos_dma_wait>>>,
    copies: KVVec<PageCopy>,
    over: bool,
}

// SAFETY: Nothing in it is tied to a thread.
unsafe impl Send for Flight {}

impl Flight {
    /// Starts to copy the first `most` transfers that are armed and have a destination, or as many as
    /// the channel takes by `deadline_ms`. Their destinations travel with the flight. May sleep.
    pub(crate) fn launch<N>(
        channel: Arc<DmaChannel>,
        batch: &mut [Transfer<N>],
        most: usize,
        deadline_ms: u64,
    ) -> Result<Self> {
        let copies = KVVec::with_capacity(most, GFP_OPTIONAL)?;
        let wait = KBox::new(Opaque::new(c::memos_dma_wait::default()), GFP_OPTIONAL)?;
        let (raw, _turn) = (channel.raw, channel.turn.lock());
        // SAFETY: The box is ours and does not move. The channel is ours, so its device is alive.
        let device = unsafe {
            c::c_completion_init(addr_of_mut!((*wait.get()).done));
            c::c_dma_get_device(raw)
        };
        let mut flight = Self {
            channel: channel.clone(),
            device,
            wait: ManuallyDrop::new(wait),
            copies,
            over: false,
        };
        // One count of our own keeps the wait open until all are submitted.
        flight.pending().store(1, SeqCst);
        let ready = batch
            .iter_mut()
            .enumerate()
            .filter(|(_, transfer)| transfer.is_armed() && transfer.has_destination());
        for (index, transfer) in ready.take(most) {
            if !flight.has_room_by(deadline_ms) || flight.submit(raw, index, transfer).is_none() {
                break;
            }
        }
        // SAFETY: The channel is ours, and `wait` is initialised and has our count.
        unsafe {
            c::c_dma_issue(raw);
            c::memos_dma_done(flight.wait.get().cast(), null());
        }
        Ok(flight)
    }

    fn pending(&self) -> &AtomicI32 {
        // SAFETY: An `atomic_t` is an `int` that is only accessed atomically.
        unsafe { AtomicI32::from_ptr(addr_of_mut!((*self.wait.get()).pending).cast()) }
    }

    /// Waits until the driver can be asked for another descriptor. May sleep.
    fn has_room_by(&self, deadline_ms: u64) -> bool {
        while self.pending().load(SeqCst) > self.channel.quirks.depth {
            if system::now_ms() >= deadline_ms {
                return false;
            }
            // SAFETY: The channel is ours.
            unsafe { c::c_dma_issue(self.channel.raw) };
            system::sleep_us(10);
        }
        true
    }

    pub(crate) fn is_on(&self, channel: &Arc<DmaChannel>) -> bool {
        Arc::ptr_eq(&self.channel, channel)
    }

    fn map(&self, folio: *mut c::folio, write: bool) -> Option<c::dma_addr_t> {
        // SAFETY: We hold the device, and the caller a base page.
        unsafe {
            Some(c::c_dma_map(self.device, folio.cast(), write))
                .filter(|address| c::c_dma_map_failed(self.device, *address) == 0)
        }
    }

    /// # Safety
    ///
    /// `address` must come from `map` with the same `write`, and the device must be done with it.
    unsafe fn unmap(&self, address: c::dma_addr_t, write: bool) {
        // SAFETY: By the caller's promise.
        unsafe { c::c_dma_unmap(self.device, address, write) }
    }

    fn submit<N>(
        &mut self,
        channel: *mut c::dma_chan,
        index: usize,
        transfer: &mut Transfer<N>,
    ) -> Option<()> {
        let (source, destination) =
            (transfer.source.as_ref()?.folio().raw(), transfer.destination.as_ref()?.folio().raw());
        let (last_word, seal) = seal(transfer.destination.as_ref()?);
        // SAFETY: The word is in a frame of ours, which no device has yet.
        unsafe { last_word.write_volatile(seal) };
        let from = self.map(source, false)?;
        let to = self.map(destination, true);
        self.pending().fetch_add(1, SeqCst);
        // SAFETY: The channel is ours, and both pages are mapped. The descriptor is ours until it is
        // submitted, which must follow without sleeping. The callback is part of the kernel image, and its
        // argument lasts by the invariant.
        let submitted = to.filter(|to| unsafe {
            let descriptor = c::c_dma_prepare(channel, *to, from);
            !descriptor.is_null() && {
                (*descriptor).callback = None;
                (*descriptor).callback_result = Some(c::memos_dma_done);
                (*descriptor).callback_param = self.wait.get().cast();
                c::c_dma_submit(descriptor) == 0
            }
        });
        let Some(to) = submitted else {
            self.pending().fetch_sub(1, SeqCst);
            // SAFETY: The device never learnt of these mappings.
            unsafe {
                self.unmap(from, false);
                to.inspect(|to| self.unmap(*to, true));
            }
            return None;
        };
        transfer.stage = Stage::Waiting;
        let frame = transfer.destination.take()?;
        // There is room for `most` copies, so this neither allocates nor fails.
        self.copies.push(PageCopy { index, from, to, frame }, GFP_NOWAIT).ok()
    }

    /// The frames that it holds.
    pub(crate) fn pages(&self) -> usize {
        self.copies.len()
    }

    /// Whether every copy has ended, after waiting for up to `timeout_ms`. May sleep.
    pub(crate) fn ends_within(&mut self, timeout_ms: u32) -> bool {
        // SAFETY: The completion is initialised. Once it is seen, the last callback is done with `wait`.
        self.over = self.over
            || unsafe { c::c_completion_wait(addr_of_mut!((*self.wait.get()).done), timeout_ms) };
        self.over
    }

    /// Waits for up to `timeout_ms`, and gives the destinations back to the `batch` that it was launched
    /// with, whose transfers must not have been armed anew. May sleep.
    pub(crate) fn land<N>(mut self, batch: &mut [Transfer<N>], timeout_ms: u32) -> Landing {
        let mut landing = if self.ends_within(timeout_ms) {
            // SAFETY: No callback is left to write the flag.
            if unsafe { (*self.wait.get()).failed } {
                Landing::Failed
            } else {
                Landing::Copied
            }
        } else {
            self.over = self.channel.stop();
            if !self.over {
                return Landing::Hung(self);
            }
            Landing::Cancelled
        };
        let copies = self.unmap_all();
        // SAFETY: The word is in a frame of ours, which the device is done with.
        let sealed =
            |(last_word, seal): (*mut u64, u64)| unsafe { last_word.read_volatile() } == seal;
        if matches!(landing, Landing::Copied) && copies.iter().any(|copy| sealed(seal(&copy.frame)))
        {
            landing = Landing::Failed;
        }
        for PageCopy { index, frame, .. } in copies {
            let Some(transfer) = batch.get_mut(index) else { continue };
            if matches!(landing, Landing::Copied) {
                let is_source = |source: &Isolated| same_contents(source.folio(), frame.folio());
                let whole = !self.channel.quirks.hides_errors
                    || transfer.source.as_ref().is_some_and(is_source);
                transfer.stage = if whole { Stage::CopiedAhead } else { Stage::Discarded };
            }
            transfer.destination = Some(frame);
        }
        landing
    }

    /// Unmaps the copies of a flight that is over, and hands them out.
    fn unmap_all(&mut self) -> KVVec<PageCopy> {
        for copy in &self.copies {
            // SAFETY: The flight is over, so the device is done with both.
            unsafe {
                self.unmap(copy.from, false);
                self.unmap(copy.to, true);
            }
        }
        core::mem::replace(&mut self.copies, KVVec::new())
    }
}

impl Drop for Flight {
    fn drop(&mut self) {
        // A count that never ends keeps late callbacks off the completion, whose lockdep class goes with
        // this module. If none was left, the last callback is completing it just now.
        let ending = |flight: &mut Self| {
            flight.pending().fetch_add(1, SeqCst) == 0 && flight.ends_within(1_000)
        };
        if !self.ends_within(0) && !ending(self) {
            pr_warn!("leaking {} pages that a hung DMA engine may still write\n", self.pages());
            core::mem::forget(core::mem::replace(&mut self.copies, KVVec::new()));
            // Releasing the channel would free descriptors that the engine may still read.
            core::mem::forget(self.channel.clone());
            return;
        }
        drop(self.unmap_all());
        // SAFETY: The flight is over, so nothing else uses `wait`, or our reference to the device.
        unsafe {
            ManuallyDrop::drop(&mut self.wait);
            c::c_dma_put_device(self.device);
        }
    }
}
