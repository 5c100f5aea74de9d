// SPDX-License-Identifier: GPL-2.0

//! Borrows DMA channels, and returns them before their driver goes.
//!
//! No driver waits for its clients when it is unbound: idxd frees the channel, ccp releases it in their
//! name, ptdma destroys its descriptors, and ioatdma resets the engine and drops the callbacks.
//!
//! Locks nest in this order: a device, its bus's notifier chain, a channel's turn, dmaengine's list.

use super::c;
use super::series::bytes_of;
use super::system::{self, GFP_OPTIONAL};
use super::unbind::{whole_family, Dependant, Listener};
use crate::units::Node;
use core::ptr::{null, null_mut};
use core::sync::atomic::{AtomicBool, AtomicI32, AtomicPtr, AtomicU32, Ordering::SeqCst};
use kernel::ffi::c_void;
use kernel::prelude::*;
use kernel::sync::{new_mutex, Arc, Mutex};

/// The most buses that we listen to for one channel. Real engines need two.
const MOST_BUSES: usize = 4;

/// Where a driver falls short of what dmaengine promises.
#[derive(Clone, Copy)]
pub(super) struct Quirks {
    /// It only logs a failed copy, and calls back as if all had gone well.
    pub(super) hides_errors: bool,
    /// Terminating frees its descriptors, and leaves the engine running.
    feigns_stop: bool,
    /// With more copies outstanding it may sleep for a descriptor, for ever if the engine stalls.
    pub(super) depth: i32,
}

impl Quirks {
    fn of(driver: &[u8]) -> Self {
        let none = Self { hides_errors: false, feigns_stop: false, depth: i32::MAX };
        match driver {
            b"ptdma" | b"ae4dma" | b"ccp" => Self { hides_errors: true, feigns_stop: true, ..none },
            b"idxd" => Self { depth: 16, ..none },
            _ => none,
        }
    }
}

/// A channel of which we are the only client. Its driver is bound, so its device is alive.
#[derive(Clone, Copy)]
pub(super) struct Lent {
    pub(super) raw: *mut c::dma_chan,
    /// The device that pages are mapped for.
    pub(super) device: *mut c::device,
    pub(super) quirks: Quirks,
}

// SAFETY: Providers lock their channels themselves.
unsafe impl Send for Lent {}

/// A channel that can copy memory, for as long as it is lent to us.
///
/// # Invariants
///
/// The channel is not returned while someone has the `turn`, or `flying` is above zero. That only
/// rises during a turn, while the channel is `open`.
#[pin_data]
pub(crate) struct DmaChannel {
    /// Also keeps one flight from cancelling descriptors that another is still setting up.
    #[pin]
    pub(super) turn: Mutex<Option<Lent>>,
    open: AtomicBool,
    /// The flights that someone waits for, and those that were given up but have not ended.
    pub(super) flying: AtomicU32,
    pub(super) hung: AtomicU32,
    provider: AtomicPtr<c::device>,
    /// The provider's node, or -1.
    node: AtomicI32,
}

impl DmaChannel {
    /// Whether it is not being returned.
    pub(crate) fn is_open(&self) -> bool {
        self.open.load(SeqCst)
    }

    /// Where its engine is, if the firmware says.
    pub(crate) fn node(&self) -> Option<Node> {
        self.node.load(SeqCst).try_into().ok().map(Node)
    }

    pub(crate) fn hangs(&self) -> bool {
        self.hung.load(SeqCst) != 0
    }

    /// Cancels every copy, and says whether the engine has surely stopped. May sleep.
    pub(super) fn stop(&self) -> bool {
        let turn = self.turn.lock();
        // SAFETY: The channel is ours during the turn.
        turn.is_some_and(|Lent { raw, quirks, .. }| unsafe {
            !quirks.feigns_stop && c::c_dma_can_synchronize(raw) && c::c_dma_terminate(raw) == 0
        })
    }

    /// Refuses new flights, and waits until the others have landed or hang. May sleep.
    fn close(&self) {
        let turn = self.turn.lock();
        self.open.store(false, SeqCst);
        drop(turn);
        while self.flying.load(SeqCst) != 0 {
            system::sleep_us(1000);
        }
    }
}

impl Dependant for DmaChannel {
    fn device(&self) -> *mut c::device {
        self.provider.load(SeqCst)
    }

    fn let_go(&self) {
        self.close();
        let mut turn = self.turn.lock();
        if let Some(lent) = turn.take() {
            // SAFETY: The channel is ours, and no flight uses it again.
            unsafe { c::c_dma_release(lent.raw) };
        }
    }
}

/// Takes the first free memcpy channel whose provider's device is `wanted`. May sleep.
fn request<F: FnMut(*mut c::device) -> bool>(mut wanted: F) -> *mut c::dma_chan {
    /// # Safety
    ///
    /// Only for dmaengine to call.
    unsafe extern "C" fn filter<F: FnMut(*mut c::device) -> bool>(
        channel: *mut c::dma_chan,
        wanted: *mut c_void,
    ) -> bool {
        // SAFETY: dmaengine passes a registered channel, with its list locked, and our closure.
        unsafe { (*wanted.cast::<F>())(c::c_dma_provider(channel)) }
    }

    // SAFETY: The closure outlasts the call.
    unsafe { c::c_dma_request(Some(filter::<F>), core::ptr::from_mut(&mut wanted).cast()) }
}

/// The buses on which a free channel could lose its driver, and then nulls.
fn buses_of_free_channels() -> [*const c::bus_type; MOST_BUSES] {
    let mut buses = [null::<c::bus_type>(); MOST_BUSES];
    let mut note = |_, bus| {
        let slot = buses.iter_mut().find(|slot| **slot == bus || slot.is_null());
        slot.map(|slot| *slot = bus).is_some()
    };
    request(|device| {
        // SAFETY: A registered channel's device is alive.
        unsafe { whole_family(device, &mut note) };
        false
    });
    buses
}

/// Our hold on a channel. To take or end one waits for other threads' flights, so a thread must have
/// none of its own meanwhile.
pub(crate) struct Lease {
    channel: Arc<DmaChannel>,
    listeners: [Option<Listener<DmaChannel>>; MOST_BUSES],
}

impl Lease {
    /// Takes a free channel, which may be a private one, on `socket` if that has one. May sleep.
    pub(crate) fn request(socket: Option<Node>) -> Option<Self> {
        let buses = Some(buses_of_free_channels()).filter(|buses| !buses[0].is_null())?;
        let channel = pin_init!(DmaChannel {
            turn <- new_mutex!(None),
            open: AtomicBool::new(false),
            flying: AtomicU32::new(0),
            hung: AtomicU32::new(0),
            provider: AtomicPtr::new(null_mut()),
            node: AtomicI32::new(-1),
        });
        let channel = Arc::pin_init(channel, GFP_OPTIONAL).ok()?;
        let listeners = buses.map(|bus| {
            (!bus.is_null()).then(|| Listener::new(bus, channel.clone()).ok()).flatten()
        });
        let lease = Self { channel, listeners };
        (lease.fill(socket) || (socket.is_some() && lease.fill(None))).then_some(lease)
    }

    fn fill(&self, socket: Option<Node>) -> bool {
        let mut turn = self.channel.turn.lock();
        let heard = |bus| self.listeners.iter().flatten().any(|listener| listener.bus == bus);
        let raw = request(|device| {
            self.channel.provider.store(device, SeqCst);
            // SAFETY: A registered channel's device is alive, and so is each member while it is tested.
            unsafe {
                self.channel.node.store(c::c_device_node(device), SeqCst);
                (socket.is_none() || socket == self.channel.node())
                    && whole_family(device, &mut |member, bus| {
                        heard(bus) && c::c_device_is_idle(member)
                    })
                    && c::c_device_is_bound(device)
            }
        });
        // SAFETY: The channel is ours, and `let_go` keeps its driver, and so the name, until the turn ends.
        *turn = (!raw.is_null()).then(|| unsafe {
            let quirks = Quirks::of(bytes_of(CStr::from_char_ptr(c::c_dma_driver(raw))));
            Lent { raw, device: c::c_dma_device(raw), quirks }
        });
        self.channel.open.store(turn.is_some(), SeqCst);
        turn.is_some()
    }

    pub(crate) fn channel(&self) -> &Arc<DmaChannel> {
        &self.channel
    }

    /// Returns the channel, and says whether it is gone. One that hangs is only closed: to release it
    /// would free descriptors that the engine may still read. May sleep.
    pub(crate) fn end(&self) -> bool {
        self.channel.close();
        if !self.channel.hangs() {
            self.channel.let_go();
        }
        self.channel.turn.lock().is_none()
    }
}

impl Drop for Lease {
    fn drop(&mut self) {
        self.end();
    }
}
