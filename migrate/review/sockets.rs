// SPDX-License-Identifier: GPL-2.0

//! Shares a review out among the sockets, and adds up what they find.

use super::{Owners, Review, Run, Tallies};
use crate::heap::NoMemory;
use crate::migrate::cost::Prices;
use crate::migrate::huge::Shapes;
use crate::migrate::ledger::Ledger;
use crate::migrate::machine::Machine;
use crate::migrate::watch::{socket_of, sockets_of};
use crate::sysmon::census::Census;
use crate::sysmon::page::Stamp;
use crate::sysmon::pass::Pass;
use crate::sysmon::table::Sweeps;
use crate::sysmon::usage::Estimator;
use crate::units::{Node, NodeSet};

/// What holds for the whole of a review.
pub(in crate::migrate) struct Terms<'a> {
    pub(in crate::migrate) pass: &'a Pass,
    pub(in crate::migrate) prices: &'a Prices,
    pub(in crate::migrate) estimator: &'a Estimator,
    pub(in crate::migrate) shapes: &'a Shapes,
    /// The stamp of the pass's last sample.
    pub(in crate::migrate) last_sample: Stamp,
}

/// What a review, or a part of one, has found.
pub(in crate::migrate) struct Books {
    pub(in crate::migrate) census: Census,
    pub(in crate::migrate) ledger: Ledger,
    pub(in crate::migrate) shapes: Shapes,
    /// The pages that it has looked at.
    pub(in crate::migrate) reviewed: u64,
}

impl Books {
    #[inline(never)]
    fn new(terms: &Terms<'_>) -> Result<Self, NoMemory> {
        Ok(Self {
            census: Census::new()?,
            ledger: Ledger::new()?,
            shapes: terms.shapes.blank()?,
            reviewed: 0,
        })
    }

    fn absorb(&mut self, other: &Self) -> Result<(), NoMemory> {
        self.census.absorb(&other.census);
        self.reviewed += other.reviewed;
        self.ledger.absorb(&other.ledger).and(self.shapes.absorb(&other.shapes))
    }
}

impl Terms<'_> {
    /// Reviews the `processes`, and then the page cache that they do not map.
    #[inline(never)]
    pub(in crate::migrate) fn review<M: Machine>(
        &self,
        machine: &M,
        processes: &[M::Process],
        sweeps: &[Sweeps],
        owners: &Owners,
    ) -> Result<Books, NoMemory> {
        let (mut books, sockets) = (Books::new(self)?, sockets_of(processes));
        self.share_out(machine, sockets, &mut books, |review, socket| {
            let all = processes.iter().zip(sweeps).enumerate();
            for (index, (process, sweeps)) in all.filter(|(_, (it, _))| socket_of(*it) == socket) {
                review.process(index, process, *sweeps);
            }
        })?;
        let (tiers, reviewers) = (self.pass.tiers, NodeSet(sockets.0 | self.pass.tiers.fast.0));
        self.share_out(machine, reviewers, &mut books, |review, socket| {
            let nodes =
                tiers.all().filter(|node| reviewers.nearest(node, M::distance) == Some(socket));
            review.page_cache(owners, nodes);
        })?;
        Ok(books)
    }

    /// Has each of `sockets` do its `part`, in books of its own if there are several.
    #[inline(never)]
    fn share_out<M: Machine>(
        &self,
        machine: &M,
        sockets: NodeSet,
        books: &mut Books,
        part: impl Fn(&mut Review<'_, M>, Node) + Sync,
    ) -> Result<(), NoMemory> {
        if !sockets.has_many() {
            return sockets
                .nodes()
                .try_for_each(|socket| self.enter(machine, socket, books, &part));
        }
        let mut outcome = Ok(());
        machine.on_sockets(
            sockets,
            |machine, socket| self.own_books(machine, socket, &part),
            |own| {
                let absorbed =
                    own.as_ref().map_err(|error| *error).and_then(|own| books.absorb(own));
                outcome = outcome.and(absorbed);
            },
        );
        outcome
    }

    #[inline(never)]
    fn own_books<M: Machine>(
        &self,
        machine: &M,
        socket: Node,
        part: &impl Fn(&mut Review<'_, M>, Node),
    ) -> Result<Books, NoMemory> {
        let mut own = Books::new(self)?;
        self.enter(machine, socket, &mut own, part).map(|()| own)
    }

    #[inline(never)]
    fn enter<M: Machine>(
        &self,
        machine: &M,
        socket: Node,
        books: &mut Books,
        part: &impl Fn(&mut Review<'_, M>, Node),
    ) -> Result<(), NoMemory> {
        let Self { pass, prices, estimator, last_sample, .. } = *self;
        let Books { census, ledger, shapes, reviewed } = books;
        let (geometry, promotion_ns) = (machine.geometry(), prices.promotion_ns);
        let tallies = Tallies { census, ledger, geometry, last_sample, promotion_ns };
        let runs = Run::table()?;
        part(
            &mut Review {
                memory: machine,
                pass,
                prices,
                estimator,
                tallies,
                runs,
                shapes,
                reviewed,
            },
            socket,
        );
        Ok(())
    }
}
