// SPDX-License-Identifier: GPL-2.0

//! Hardware quantities. Needs only `core`.

use core::fmt;

/// Bits of an address that lie within a page.
pub const PAGE_SHIFT: u32 = 12;
/// Bytes in a page.
pub const PAGE_SIZE: usize = 1 << PAGE_SHIFT;
/// Pages in a MiB.
pub const PAGES_PER_MIB: u64 = 256;
/// Entries in a page table, and pages in a huge page.
pub const TABLE_PAGES: usize = 512;
/// The bytes that one page table maps.
pub const REGION_SIZE: usize = TABLE_PAGES * PAGE_SIZE;

/// A physical frame number.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Pfn(pub usize);

/// A memory channel, which is a tier of nodes.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum Channel {
    /// DRAM.
    Fast,
    /// The slow tier.
    Slow,
}

impl Channel {
    /// Both channels, by their numbers.
    pub const BOTH: [Self; 2] = [Self::Fast, Self::Slow];

    /// The channel that this one is not.
    pub fn other(self) -> Self {
        Self::BOTH[1 - self as usize]
    }
}

/// A NUMA node.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct Node(pub u16);

/// Whose pages: 0 stands for all pid targets, and each cgroup target keeps one of the other numbers.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq, PartialOrd, Ord)]
pub struct TenantId(pub u8);

impl TenantId {
    /// How many there are.
    pub const COUNT: usize = 65;
    /// The targets that no cgroup target holds.
    pub const PIDS: Self = Self(0);
    /// Beyond them: stands for the owner of page cache that no target has used.
    pub const NOBODY: Self = Self(Self::COUNT as u8);

    /// Its place in a table of tenants.
    pub fn index(self) -> usize {
        self.0.into()
    }
}

/// A set of tenants.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct TenantSet(u128);

impl TenantSet {
    /// The tenants for which `is_member` holds.
    pub fn those(is_member: impl Fn(TenantId) -> bool) -> Self {
        let members = (0..TenantId::NOBODY.0).filter(|id| is_member(TenantId(*id)));
        Self(members.fold(0, |set, id| set | 1 << id))
    }

    /// Whether `id` is a member.
    #[inline]
    pub fn contains(self, id: TenantId) -> bool {
        self.0.checked_shr(id.0.into()).is_some_and(|rest| rest & 1 == 1)
    }

    /// Whether there is no member.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }
}

/// The positions of the ones in `word`, lowest first.
pub fn bits(mut word: u64) -> impl Iterator<Item = usize> + Clone {
    core::iter::from_fn(move || {
        let lowest = (word != 0).then(|| word.trailing_zeros() as usize);
        word &= word.wrapping_sub(1);
        lowest
    })
}

/// A set of nodes. Nodes from [`NodeSet::LIMIT`] up are in no set, so memos leaves them alone.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct NodeSet(pub u64);

impl NodeSet {
    /// The first node number that a set cannot hold.
    pub const LIMIT: u16 = 64;
    /// Every node.
    pub const ALL: Self = Self(u64::MAX);

    /// The set of `node` alone.
    pub fn of(node: Node) -> Self {
        Self(1u64.checked_shl(node.0.into()).unwrap_or(0))
    }

    /// Whether `node` is a member.
    pub fn contains(self, node: Node) -> bool {
        !self.and(Self::of(node)).is_empty()
    }

    /// Whether there is no member.
    pub fn is_empty(self) -> bool {
        self.0 == 0
    }

    /// The nodes in both sets.
    pub fn and(self, other: Self) -> Self {
        Self(self.0 & other.0)
    }

    /// The nodes in either set.
    pub fn or(self, other: Self) -> Self {
        Self(self.0 | other.0)
    }

    /// The nodes that are not also in `other`.
    pub fn without(self, other: Self) -> Self {
        Self(self.0 & !other.0)
    }

    /// The members, lowest first.
    pub fn nodes(self) -> impl Iterator<Item = Node> {
        bits(self.0).map(|bit| Node(bit as u16))
    }

    /// Whether there is more than one member.
    pub fn has_many(self) -> bool {
        self.0 & self.0.wrapping_sub(1) != 0
    }

    /// The member at the least `distance` from `from`.
    #[inline]
    pub fn nearest(self, from: Node, distance: impl Fn(Node, Node) -> u32) -> Option<Node> {
        if !self.has_many() {
            return self.nodes().next();
        }
        self.nodes().min_by_key(|node| distance(from, *node))
    }

    /// The members for which `keep` holds.
    pub fn filter(self, keep: impl Fn(Node) -> bool) -> Self {
        Self(self.nodes().filter(|node| keep(*node)).fold(0, |set, node| set | Self::of(node).0))
    }

    /// Parses a list such as `0,2-3`.
    pub fn parse(list: &str) -> Option<Self> {
        let node = |text| crate::abi::parse_decimal(text).filter(|id| *id < Self::LIMIT.into());
        list.split(',').try_fold(Self(0), |set, item| {
            let (first, last) = item.split_once('-').unwrap_or((item, item));
            let (first, last) = (node(first)?, node(last)?);
            (first <= last).then(|| Self((first..=last).fold(set.0, |set, id| set | 1 << id)))
        })
    }
}

impl fmt::Display for NodeSet {
    fn fmt(&self, f: &mut fmt::Formatter<'_>) -> fmt::Result {
        self.nodes()
            .enumerate()
            .try_for_each(|(at, node)| write!(f, "{}{}", if at == 0 { "" } else { "," }, node.0))
    }
}

/// Frames that pages compete for: a fast node's ordinary memory, or its hugetlb pool.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Arena {
    /// The node.
    pub node: Node,
    /// Whether it is the pool.
    pub hugetlb: bool,
}

impl Arena {
    /// How many there can be.
    pub const COUNT: usize = 2 * NodeSet::LIMIT as usize;

    /// The ordinary memory of `node`.
    pub fn ordinary(node: Node) -> Self {
        Self { node, hugetlb: false }
    }

    /// The one with this [`Arena::index`].
    pub fn at(index: usize) -> Self {
        Self { node: Node((index / 2) as u16), hugetlb: index % 2 == 1 }
    }

    /// Its place in a table of [`Arena::COUNT`].
    #[inline(always)]
    pub fn index(self) -> usize {
        (2 * usize::from(self.node.0) + usize::from(self.hugetlb)) % Self::COUNT
    }
}

/// Where a process runs.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Home {
    /// The node on which its threads have lately had the most CPU time.
    pub socket: Node,
    /// Those on which they have had nearly as much.
    pub others: NodeSet,
}

impl Home {
    /// On `socket` alone.
    pub fn at(socket: Node) -> Self {
        Self { socket, others: NodeSet::default() }
    }

    /// The socket that is likeliest to use a page on `node`: the nearest, since a page starts near the
    /// thread that first touches it, and is demoted to the nearest slow node.
    #[inline]
    pub fn user_of(self, node: Node, distance: impl Fn(Node, Node) -> u32) -> Node {
        let other = self.others.nearest(node, &distance);
        other
            .filter(|other| distance(node, *other) < distance(node, self.socket))
            .unwrap_or(self.socket)
    }
}

/// The nodes that have memory, by channel.
#[derive(Clone, Copy, Debug, Default, PartialEq, Eq)]
pub struct Tiers {
    /// The nodes of [`Channel::Fast`].
    pub fast: NodeSet,
    /// The nodes of [`Channel::Slow`].
    pub slow: NodeSet,
}

impl Tiers {
    /// The nodes of `channel`.
    pub fn nodes(self, channel: Channel) -> NodeSet {
        match channel {
            Channel::Fast => self.fast,
            Channel::Slow => self.slow,
        }
    }

    /// The nodes of both.
    pub fn all(self) -> NodeSet {
        self.fast.or(self.slow)
    }

    /// Whether each channel has memory.
    pub fn are_both_present(self) -> bool {
        !self.fast.is_empty() && !self.slow.is_empty()
    }

    /// The channel of `node`, if it is in a tier.
    pub fn channel(self, node: Node) -> Option<Channel> {
        Channel::BOTH.into_iter().find(|channel| self.nodes(*channel).contains(node))
    }
}
