// SPDX-License-Identifier: GPL-2.0

//! Reads a recording a frame at a time, up to its end, a cut or damage.

use super::{codec, Frame, Header, MAGIC, VERSION};
use super::{MAX_CHUNK_BYTES, MAX_FILE_BYTES, MAX_FRAMES, MAX_INFLATED_BYTES};
use anyhow::{bail, ensure, Context, Result};
use flate2::bufread::ZlibDecoder;
use std::fs::File;
use std::io::{BufReader, Read};
use std::path::Path;

/// Why there are no more frames.
#[derive(Clone, Debug, PartialEq, Eq)]
pub enum Ending {
    Whole,
    CutOff,
    Damaged(String),
}

/// Whether it is a file that starts as a recording does. A pipe is left unread.
pub fn is_recording(path: &Path) -> bool {
    let mut start = [0; MAGIC.len()];
    path.is_file()
        && File::open(path).and_then(|mut file| file.read_exact(&mut start)).is_ok()
        && start == *MAGIC
}

pub struct Reader<R> {
    input: R,
    pub header: Header,
    /// Set once [`Self::next_frame`] has returned `None`.
    pub ending: Option<Ending>,
    frames: u64,
    inflated_bytes: u64,
    time_ms: u64,
}

impl Reader<BufReader<File>> {
    pub fn open(path: &Path) -> Result<Self> {
        let file = File::open(path)?;
        let fits = file.metadata()?.len() <= MAX_FILE_BYTES;
        ensure!(fits, "a recording may hold at most {} GiB", MAX_FILE_BYTES >> 30);
        Self::new(BufReader::new(file))
    }
}

impl<R: Read> Reader<R> {
    pub fn new(input: R) -> Result<Self> {
        let header = Header::default();
        let mut reader =
            Self { input, header, ending: None, frames: 0, inflated_bytes: 0, time_ms: 0 };
        let start = reader.take(MAGIC.len() + 4)?.unwrap_or_default();
        let version =
            start.strip_prefix(MAGIC).context("this is no recording of `memosctl record`")?;
        let version = u32::from_le_bytes(version.try_into()?);
        ensure!(version == VERSION, "this memosctl reads version {VERSION}, not {version}");
        let Ok(header) = reader.chunk()? else { bail!("its header is cut off or damaged") };
        reader.header = serde_json::from_slice(&header).context("its header is damaged")?;
        Ok(reader)
    }

    /// An error is a failure to read or a passed limit; a flaw in the file only ends it.
    pub fn next_frame(&mut self) -> Result<Option<Frame>> {
        if self.ending.is_some() {
            return Ok(None);
        }
        let damaged = |error: anyhow::Error| Ending::Damaged(error.to_string());
        match self.chunk()?.and_then(|payload| codec::decode(&payload).map_err(damaged)) {
            Ok(frame) if frame.time_ms >= self.time_ms => {
                self.frames += 1;
                ensure!(
                    self.frames <= MAX_FRAMES,
                    "a recording may hold at most {MAX_FRAMES} frames"
                );
                self.time_ms = frame.time_ms;
                return Ok(Some(frame));
            }
            Ok(_) => self.ending = Some(Ending::Damaged("time runs backwards".into())),
            Err(ending) => self.ending = Some(ending),
        }
        Ok(None)
    }

    /// `None` if the file ends first.
    fn take(&mut self, count: usize) -> Result<Option<Vec<u8>>> {
        let mut bytes = Vec::new();
        self.input.by_ref().take(count as u64).read_to_end(&mut bytes)?;
        Ok((bytes.len() == count).then_some(bytes))
    }

    fn chunk(&mut self) -> Result<Result<Vec<u8>, Ending>> {
        let too_large = || Ok(Err(Ending::Damaged("a frame is too large".into())));
        let Some(length) = self.take(4)? else { return Ok(Err(Ending::CutOff)) };
        let stored = match u32::from_le_bytes(length[..].try_into()?) as usize {
            // After a crash a file system may show zeros where data was never written.
            0 if self.take(1)?.is_some() => return Ok(Err(Ending::CutOff)),
            0 => return Ok(Err(Ending::Whole)),
            length if length > MAX_CHUNK_BYTES => return too_large(),
            length => self.take(length)?,
        };
        let Some(stored) = stored else { return Ok(Err(Ending::CutOff)) };
        let mut payload = Vec::new();
        let mut decoder = ZlibDecoder::new(stored.as_slice()).take(MAX_CHUNK_BYTES as u64 + 1);
        if let Err(error) = decoder.read_to_end(&mut payload) {
            return Ok(Err(Ending::Damaged(error.to_string())));
        }
        if payload.len() > MAX_CHUNK_BYTES {
            return too_large();
        }
        self.inflated_bytes += payload.len() as u64;
        let fits = self.inflated_bytes <= MAX_INFLATED_BYTES;
        ensure!(fits, "a recording may inflate to at most {} GiB", MAX_INFLATED_BYTES >> 30);
        Ok(Ok(payload))
    }
}
