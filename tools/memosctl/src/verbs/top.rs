// SPDX-License-Identifier: GPL-2.0

//! `memosctl top`

use crate::host::{Host, Module};
use crate::interrupt::Interrupt;
use crate::sampler::{stride_for, Sampler, DEFAULT_PAGES};
use crate::status::Status;
use crate::targets::Processes;
use crate::tenants::TenantStatus;
use crate::top::{view::View, Snapshot};
use anyhow::{ensure, Result};
use ratatui::backend::TermionBackend;
use ratatui::termion::event::Key;
use ratatui::termion::input::TermRead;
use ratatui::termion::raw::IntoRawMode;
use ratatui::termion::screen::IntoAlternateScreen;
use ratatui::{layout::Rect, Terminal, TerminalOptions, Viewport};
use std::io::{self, IsTerminal};
use std::sync::mpsc::{self, RecvTimeoutError};
use std::time::{Duration, Instant};

/// How soon a new window size or a signal is noticed.
const REDRAW: Duration = Duration::from_millis(250);
/// For a terminal that does not know its size.
const SERIAL_CONSOLE: Rect = Rect::new(0, 0, 80, 24);

/// Watch the savings, each tenant by tier, the migration rates, and bank and slab heat
///
/// Hot pages were accessed in most samples of the last pass, warm ones in some, and cold ones in
/// none. The arrow keys scroll, a lists all of each tenant's processes, and q quits.
#[derive(clap::Args)]
pub struct Args {
    /// The time between two readings
    #[arg(long, value_name = "SECONDS", value_parser = super::seconds, default_value = "1")]
    interval: Duration,
    /// Print one reading as plain text, after one interval
    #[arg(long)]
    once: bool,
}

struct Watch<'a> {
    module: Module<'a>,
    snapshot: Snapshot,
    taken: Instant,
}

impl<'a> Watch<'a> {
    /// Holds the device only meanwhile, so that an open `top` does not keep the module loaded.
    fn take(module: Module<'a>) -> Result<Self> {
        let (taken, status) = (Instant::now(), Status::read_without_targets(module)?);
        let mut sampler = Sampler::new(module)?;
        let pids = Processes::read(module)?.by_tenant();
        let stride = stride_for(sampler.resident_pages(pids.values().flatten()), DEFAULT_PAGES);
        let processes = pids.iter().map(|(number, own)| Ok((*number, sampler.read(own, stride)?)));
        let (processes, tenants) =
            (processes.collect::<Result<_>>()?, TenantStatus::read_all(module)?);
        Ok(Self { module, snapshot: Snapshot::new(status, tenants, processes, stride), taken })
    }

    fn refresh(&mut self) -> Result<()> {
        let earlier = std::mem::replace(self, Self::take(self.module.host.module()?)?);
        self.snapshot.set_rates(&earlier.snapshot.status, self.taken - earlier.taken);
        Ok(())
    }
}

impl Args {
    pub fn run(self, host: &Host) -> Result<()> {
        let has_terminal = io::stdin().is_terminal() && io::stdout().is_terminal();
        ensure!(self.once || has_terminal, "top needs a terminal; --once prints plain text");
        let mut watch = Watch::take(host.module()?)?;
        if !self.once {
            return self.interact(&mut watch);
        }
        std::thread::sleep(self.interval);
        watch.refresh()?;
        println!(
            "{}",
            View { snapshot: &watch.snapshot, first_line: 0, all: true, footer: "" }.plain(100)
        );
        Ok(())
    }

    fn interact(&self, watch: &mut Watch<'_>) -> Result<()> {
        let interrupt = Interrupt::catch()?;
        let (sender, keys) = mpsc::channel();
        // Dropping the terminal puts its mode, screen and cursor back.
        let screen = io::stdout().into_raw_mode()?.into_alternate_screen()?;
        let viewport = match rustix::termios::tcgetwinsize(io::stdout()) {
            Ok(size) if size.ws_col > 0 && size.ws_row > 0 => Viewport::Fullscreen,
            _ => Viewport::Fixed(SERIAL_CONSOLE),
        };
        let mut terminal =
            Terminal::with_options(TermionBackend::new(screen), TerminalOptions { viewport })?;
        std::thread::spawn(move || {
            io::stdin().keys().map_while(Result::ok).try_for_each(|key| sender.send(key))
        });
        let (mut first_line, mut all) = (0, false);
        while !interrupt.raised() {
            if watch.taken.elapsed() >= self.interval {
                watch.refresh()?;
            }
            let footer = "Up and Down scroll, a lists all, q quits.";
            let mut view = View { snapshot: &watch.snapshot, first_line, all, footer };
            first_line = first_line.min(view.tenant_lines(0).len().saturating_sub(1));
            view.first_line = first_line;
            terminal.draw(|frame| frame.render_widget(view, frame.area()))?;
            match keys.recv_timeout(REDRAW.min(self.interval)) {
                Ok(Key::Char('q') | Key::Ctrl('c') | Key::Esc)
                | Err(RecvTimeoutError::Disconnected) => break,
                Ok(Key::Down | Key::Char('j')) => first_line += 1,
                Ok(Key::Up | Key::Char('k')) => first_line = first_line.saturating_sub(1),
                Ok(Key::Char('a')) => all = !all,
                _ => {}
            }
        }
        Ok(())
    }
}
