// SPDX-License-Identifier: GPL-2.0

//! Tasks, and the marks that the patch lets us leave in them.

use super::c;
use super::charge::Payer;
use crate::units::{Node, NodeSet, TenantId};
use core::marker::PhantomData;
use core::ptr::NonNull;
use core::sync::atomic::{AtomicBool, AtomicU64, AtomicUsize, Ordering::Relaxed};

/// Marks count only while they equal this, so those of an earlier load are void.
fn epoch() -> usize {
    // SAFETY: The kernel changes it only when the hooks are unregistered, with a single store.
    unsafe { core::ptr::addr_of!(c::memos_epoch).read_volatile() }
}

/// The two words that a process hands down in fork.
#[repr(C)]
struct Marks {
    /// The epoch, in a pid target.
    target: AtomicUsize,
    /// The epoch and an [`Owner`], as the last scan found it.
    owner: AtomicUsize,
}

kernel::static_assert!(c::C_OWNER_OFFSET == core::mem::size_of::<usize>());

/// Whose a process is. [`TenantId::NOBODY`] says that it has left, and that its pages are yet to be forgotten.
#[derive(Clone, Copy)]
pub(crate) struct Owner {
    pub(crate) tenant: TenantId,
    /// Whether it is under a ceiling, so that the kernel is to tell of its allocations.
    pub(crate) rationed: bool,
}

impl Owner {
    const TENANT_SHIFT: u32 = 8;
    const EPOCH_SHIFT: u32 = 16;

    #[inline]
    fn of(marks: &Marks) -> Option<Self> {
        Self::from_word(marks.owner.load(Relaxed))
    }

    #[inline]
    pub(super) fn from_word(word: usize) -> Option<Self> {
        (word >> Self::EPOCH_SHIFT == epoch()).then_some(Self {
            tenant: TenantId((word >> Self::TENANT_SHIFT) as u8),
            rationed: word & c::MEMOS_RATIONED as usize != 0,
        })
    }

    fn word(self) -> usize {
        let flags = if self.rationed { c::MEMOS_RATIONED as usize } else { 0 };
        epoch() << Self::EPOCH_SHIFT | self.tenant.index() << Self::TENANT_SHIFT | flags
    }
}

#[inline]
fn current_owner() -> Option<Owner> {
    // SAFETY: The words last as long as the current task, and the kernel only reads them.
    Owner::of(unsafe { &*c::c_current_marks().cast::<Marks>() })
}

/// The tenant of the calling task, if it is a target. For any context.
#[inline]
pub(crate) fn current_tenant() -> Option<TenantId> {
    current_owner().map(|owner| owner.tenant).filter(|tenant| *tenant != TenantId::NOBODY)
}

/// The same if it is under a ceiling, and not merely what an interrupt has come upon.
#[inline]
pub(crate) fn rationed_tenant() -> Option<TenantId> {
    // SAFETY: Reads this CPU's preemption count.
    current_owner().filter(|owner| owner.rationed && unsafe { c::c_in_task() }).map(|it| it.tenant)
}

/// Whether the calling task reclaims or compacts, and so frees what is not its own.
pub(crate) fn is_reclaiming() -> bool {
    // SAFETY: Reads the current task's flags.
    unsafe { c::c_in_reclaim() }
}

/// An RCU read-side section, in which nothing may sleep.
pub(crate) struct Rcu(PhantomData<*mut ()>);

impl Rcu {
    pub(crate) fn lock() -> Self {
        // SAFETY: Paired with the unlock on drop, on this thread since the type is not `Send`.
        unsafe { c::c_rcu_lock() };
        Self(PhantomData)
    }

    /// The task with this thread id in the caller's pid namespace.
    pub(crate) fn find(&self, pid: i32) -> Option<TaskRef<'_>> {
        // SAFETY: We are in the read-side section, which the result cannot outlive.
        unsafe { TaskRef::new(c::c_find_task(pid)) }
    }

    /// The leader of each process.
    pub(crate) fn processes(&self) -> impl Iterator<Item = TaskRef<'_>> {
        // SAFETY: `init_task` is static.
        let first = unsafe { c::c_first_task() };
        let mut task = first;
        core::iter::from_fn(move || {
            // SAFETY: The list is safe to follow in the read-side section, and ends at `init_task`.
            unsafe {
                task = c::c_task_next_process(task);
                TaskRef::new(task).filter(|_| task != first)
            }
        })
        .fuse()
    }
}

impl Drop for Rcu {
    fn drop(&mut self) {
        // SAFETY: Paired with `Rcu::lock`.
        unsafe { c::c_rcu_unlock() }
    }
}

/// Where a task's pages may be, unless an area has a policy of its own.
#[derive(Clone, Copy)]
pub(crate) struct Confinement {
    pub(crate) cpuset: NodeSet,
    pub(crate) policy: NodeSet,
    /// The nodes that no memory policy can forbid.
    pub(crate) despite_policy: NodeSet,
}

impl Confinement {
    pub(crate) const NONE: Self =
        Self { cpuset: NodeSet::ALL, policy: NodeSet::ALL, despite_policy: NodeSet(0) };

    /// What both allow.
    pub(crate) fn and(self, other: Self) -> Self {
        Self {
            cpuset: self.cpuset.and(other.cpuset),
            policy: self.policy.and(other.policy),
            ..self
        }
    }

    /// Where a page may be whose area has this `policy`.
    pub(crate) fn under(self, policy: Option<NodeSet>) -> NodeSet {
        self.cpuset.and(policy.unwrap_or(self.policy).or(self.despite_policy))
    }
}

/// The nodes that `policy` lets pages move to, if there is a policy. A preference only says where
/// they start, and an interleave is kept by moving nothing.
///
/// # Safety
///
/// `policy` must be null or alive.
pub(super) unsafe fn policy_nodes(policy: *mut c::mempolicy) -> Option<NodeSet> {
    // SAFETY: By the caller's promise.
    (!policy.is_null()).then(|| unsafe {
        match c::c_policy_mode(policy) {
            c::C_MPOL_BIND => NodeSet(c::c_policy_nodes(policy)),
            c::C_MPOL_INTERLEAVE | c::C_MPOL_WEIGHTED_INTERLEAVE => NodeSet::default(),
            _ => NodeSet::ALL,
        }
    })
}

/// The words in which a thread keeps its binding. Their meaning is the caller's.
pub(crate) type BindingWords = [AtomicU64; 4];

/// A borrowed task.
///
/// # Invariants
///
/// For `'a`, the task is kept by a reference or by RCU, or is the caller.
#[derive(Clone, Copy, PartialEq, Eq)]
pub(crate) struct TaskRef<'a>(NonNull<c::task_struct>, PhantomData<&'a ()>);

impl<'a> TaskRef<'a> {
    /// # Safety
    ///
    /// `task` must be null, or meet the type's invariant.
    pub(super) unsafe fn new(task: *mut c::task_struct) -> Option<Self> {
        NonNull::new(task).map(|task| Self(task, PhantomData))
    }

    /// The calling thread. The type is not `Send`, so the result cannot outlive it.
    pub(crate) fn current() -> Self {
        // SAFETY: There always is a current task.
        Self(unsafe { NonNull::new_unchecked(c::c_current()) }, PhantomData)
    }

    pub(super) fn raw(self) -> *mut c::task_struct {
        self.0.as_ptr()
    }

    /// Calls a forwarder that needs nothing but a task that is not freed.
    fn call<T>(self, forwarder: unsafe extern "C" fn(*mut c::task_struct) -> T) -> T {
        // SAFETY: By the invariant. The callers below pass no forwarder that needs more.
        unsafe { forwarder(self.raw()) }
    }

    pub(crate) fn to_owned(self) -> Task {
        self.call(c::c_task_get);
        Task(self.0)
    }

    /// Its process's id in the caller's pid namespace, or 0.
    pub(crate) fn process_id(self) -> i32 {
        self.call(c::c_task_process_id)
    }

    pub(crate) fn thread_id(self) -> i32 {
        self.call(c::c_task_thread_id)
    }

    pub(crate) fn thread_count(self) -> usize {
        self.call(c::c_task_threads) as usize
    }

    pub(crate) fn is_kthread(self) -> bool {
        self.call(c::c_task_is_kthread)
    }

    /// The node of the CPU that it last ran on.
    pub(crate) fn node(self) -> Node {
        Node(self.call(c::c_task_node) as u16)
    }

    /// The CPU time that it has had up to the last tick.
    pub(crate) fn charged_ns(self) -> u64 {
        self.call(c::c_task_charged_ns)
    }

    /// That of the threads of its process that have exited.
    pub(crate) fn exited_ns(self) -> u64 {
        self.call(c::c_task_exited_ns)
    }

    /// Its CPU time up to now.
    pub(crate) fn cpu_us(self) -> u64 {
        self.call(c::c_task_runtime_ns) / 1000
    }

    /// Whether it is on a CPU, or waits for one.
    pub(crate) fn is_running(self) -> bool {
        self.call(c::c_task_is_running)
    }

    /// Whether the freezer waits for it.
    pub(crate) fn is_freezing(self) -> bool {
        self.call(c::c_task_is_freezing)
    }

    pub(crate) fn set_nice(self, nice: isize) {
        // SAFETY: The task is not freed, and the kernel checks the range.
        unsafe { c::c_set_nice(self.raw(), nice) }
    }

    /// When it started, on the monotonic clock.
    pub(crate) fn born_ns(self) -> u64 {
        self.call(c::c_task_born_ns)
    }

    pub(crate) fn is_same_process(self, other: TaskRef<'_>) -> bool {
        self.call(c::c_task_process) == other.call(c::c_task_process)
    }

    pub(crate) fn confinement(self) -> Confinement {
        // Few threads have a policy, so look before taking the lock.
        let policy = (!self.call(c::c_task_policy).is_null()).then(|| {
            // SAFETY: A task replaces its policy only under its lock.
            self.locked(|| unsafe { policy_nodes(self.call(c::c_task_policy)) })
        });
        Confinement {
            cpuset: NodeSet(self.call(c::c_task_cpuset_nodes)),
            policy: policy.flatten().unwrap_or(NodeSet::ALL),
            ..Confinement::NONE
        }
    }

    /// The memory cgroup that it is in.
    pub(crate) fn payer(self, _rcu: &Rcu) -> Payer {
        // SAFETY: The task is not freed, and RCU keeps its set of cgroups.
        Payer(unsafe { c::c_task_memcg(self.raw()) } as usize)
    }

    /// Runs `body`, which may not sleep, under the task's lock.
    pub(crate) fn locked<T>(self, body: impl FnOnce() -> T) -> T {
        // SAFETY: The task is not freed, and the lock is released below.
        unsafe { c::c_task_lock(self.raw()) };
        let result = body();
        // SAFETY: We took the lock above.
        unsafe { c::c_task_unlock(self.raw()) };
        result
    }

    /// The threads of its process, even if it has itself exited.
    pub(crate) fn threads(self, _rcu: &'a Rcu) -> impl Iterator<Item = TaskRef<'a>> {
        // SAFETY: The list's head lasts as long as the task, and the threads that it leads to are not
        // freed before this read-side section ends. The list ends in null.
        let first = unsafe { Self::new(c::c_task_first_thread(self.raw())) };
        // SAFETY: As above.
        core::iter::successors(first, |thread| unsafe {
            Self::new(c::c_task_next_thread(thread.raw()))
        })
    }

    /// The threads of its process that still have an address space, as its leader need not.
    pub(crate) fn live_threads(self, rcu: &'a Rcu) -> impl Iterator<Item = TaskRef<'a>> {
        self.threads(rcu).filter(|thread| thread.call(c::c_task_has_mm) && !thread.is_kthread())
    }

    /// The first of them.
    pub(crate) fn live_thread(self, rcu: &'a Rcu) -> Option<TaskRef<'a>> {
        self.live_threads(rcu).next()
    }

    fn marks(self) -> &'a Marks {
        // SAFETY: `signal` lasts as long as the task, and the kernel only reads these words of it.
        unsafe { &*self.call(c::c_task_target_epoch).cast() }
    }

    /// Whether its process, or an ancestor at the time of the fork, was marked as a target.
    pub(crate) fn is_marked(self) -> bool {
        self.marks().target.load(Relaxed) == epoch()
    }

    pub(crate) fn set_marked(self, marked: bool) {
        self.marks().target.store(if marked { epoch() } else { 0 }, Relaxed);
    }

    pub(crate) fn owner(self) -> Option<Owner> {
        Owner::of(self.marks())
    }

    pub(crate) fn set_owner(self, owner: Option<Owner>) {
        let word = owner.map_or(0, Owner::word);
        // A store that changes nothing would still take the line from the process's CPUs.
        if self.marks().owner.load(Relaxed) != word {
            self.marks().owner.store(word, Relaxed);
        }
    }

    fn bound_epoch(self) -> &'a AtomicUsize {
        // SAFETY: The word is part of the task, and the kernel only reads it.
        unsafe { AtomicUsize::from_ptr(self.call(c::c_task_bound_epoch)) }
    }

    /// Whether its faults come to us, so that [`TaskRef::binding`] has a meaning.
    pub(crate) fn is_bound(self) -> bool {
        self.bound_epoch().load(Relaxed) == epoch()
    }

    pub(crate) fn set_bound(self, bound: bool, base_pages_only: bool) {
        // SAFETY: The flag is part of the task, and the kernel only reads it.
        unsafe { AtomicBool::from_ptr(self.call(c::c_task_base_pages_only)) }
            .store(base_pages_only, Relaxed);
        self.bound_epoch().store(if bound { epoch() } else { 0 }, Relaxed);
    }

    pub(crate) fn binding(self) -> &'a BindingWords {
        // SAFETY: The four words are part of the task, and the kernel only copies them in fork.
        unsafe { &*self.call(c::c_task_binding).cast() }
    }
}

/// A task, which may have exited.
///
/// # Invariants
///
/// Owns a reference.
pub(crate) struct Task(NonNull<c::task_struct>);

// SAFETY: The reference may be used and dropped on any thread.
unsafe impl Send for Task {}
// SAFETY: `TaskRef` only reads, stores atomically, or takes the task's lock.
unsafe impl Sync for Task {}

impl Task {
    pub(crate) fn get(&self) -> TaskRef<'_> {
        TaskRef(self.0, PhantomData)
    }

    pub(super) fn raw(&self) -> *mut c::task_struct {
        self.0.as_ptr()
    }
}

impl Drop for Task {
    fn drop(&mut self) {
        // SAFETY: We own the reference.
        unsafe { c::c_task_put(self.raw()) }
    }
}
