// SPDX-License-Identifier: GPL-2.0

//! `memosctl doctor`

use crate::checks::{examine, Level};
use crate::host::Host;
use crate::status::JSON_VERSION;
use crate::text::{json, printable};
use anyhow::Result;
use std::process::ExitCode;

/// Check the kernel, patch, tiers, DMA and conflicting settings, and name remedies
///
/// Changes nothing. The exit status is 1 if memos cannot tier on this machine as it is.
#[derive(clap::Args)]
pub struct Args {
    /// Print the findings as JSON
    #[arg(long)]
    json: bool,
}

impl Args {
    pub fn run(self, host: &Host) -> Result<ExitCode> {
        let findings = examine(host);
        if self.json {
            println!(
                "{}",
                json(&serde_json::json!({ "version": JSON_VERSION, "findings": findings }))?
            );
        } else {
            for finding in &findings {
                let level = format!("{:?}", finding.level).to_lowercase();
                println!("{level:<9}{:<16}{}", finding.check, printable(&finding.message));
                finding
                    .remedy
                    .iter()
                    .for_each(|remedy| println!("{:<25}{}", "", printable(remedy)));
            }
        }
        Ok(ExitCode::from(u8::from(findings.iter().any(|finding| finding.level == Level::Error))))
    }
}
