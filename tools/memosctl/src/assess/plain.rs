// SPDX-License-Identifier: GPL-2.0

//! An assessment as text for people, with its answer first.

use super::verdict::{Stalls, Verdict};
use super::Assessment;
use crate::text::{bytes, printable, seconds};
use crate::tuning::READ_LINES;
use std::fmt::{self, Display, Formatter};

impl Display for Assessment {
    fn fmt(&self, f: &mut Formatter<'_>) -> fmt::Result {
        let Self { service, processes, stall_share_on_slow: Stalls { cxl, optane }, .. } = self;
        let [resident, dram, slow] =
            [self.resident_bytes, self.dram_bytes, self.slow_bytes].map(bytes);
        let percent = 100 * self.slow_bytes / self.resident_bytes.max(1);
        let duration = seconds(self.windows.last().map_or(0.0, |window| window.seconds));
        let verdict = match self.verdict {
            Verdict::Likely => "Tiering is likely to help: much of the memory stays idle.",
            Verdict::Unclear if self.unseen_bytes > self.slow_bytes => "It is unclear whether tiering helps: the use of much memory could not be seen. The last lines say why.",
            Verdict::Unclear => "It is unclear whether tiering helps: ever more memory came into use. Try a longer --duration.",
            Verdict::Unlikely => "Tiering is unlikely to help, unless the shorter windows show a much smaller hot part.",
        };
        writeln!(f, "{verdict}")?;
        writeln!(
            f,
            "The {service} needs {dram} of DRAM. {slow} ({percent}%) could live on a slow tier."
        )?;
        let plural = if *processes == 1 { "" } else { "es" };
        write!(f, "It has {resident} in {processes} process{plural}")?;
        match self.unmapped_cache_bytes {
            0 => writeln!(f, "."),
            cache => writeln!(f, ", with {} of unmapped page cache.", bytes(cache)),
        }?;
        let [cxl, optane] = [*cxl, *optane].map(seconds);
        writeln!(f, "That DRAM saves it stalls of roughly {cxl} a second against CXL, or {optane} against Optane.")?;

        writeln!(f, "\n{:>12}{:>12}{:>12}", "Within", "Used", "Written")?;
        for window in &self.windows {
            let (time, written) =
                (seconds(window.seconds), window.written_bytes.map_or("-".into(), bytes));
            writeln!(f, "{time:>12}{:>12}{written:>12}", bytes(window.used_bytes))?;
        }
        writeln!(f, "\nThis assumes that the load was typical, and that memory unused for {duration} stays idle.")?;
        writeln!(f, "The stalls are modelled: a page is touched once in a window, and waits for {READ_LINES} lines.")?;
        self.caveats.iter().try_for_each(|caveat| writeln!(f, "{}", printable(caveat)))
    }
}
