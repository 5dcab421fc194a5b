//! The poison list (CXL 3.1, section 8.2.9.9.4).

use cxlpod_pci::RegisterFile;

use super::events::GENERAL_MEDIA;
use super::{Device, Failure, PAYLOAD_LEN, Reply, Severity};

/// Bytes that are poisoned together.
pub const LINE: u64 = 64;

/// Lines in the list, all of which fit one reply.
pub const LIMIT: usize = 120;

const HEADER_LEN: usize = 0x20;
const RECORD_LEN: usize = 0x10;
const _: () = assert!(HEADER_LEN + LIMIT * RECORD_LEN <= PAYLOAD_LEN);

pub const SOURCE_INTERNAL: u8 = 2;
const SOURCE_INJECTED: u8 = 3;
const ACCESS_INJECT_POISON: u8 = 4;

/// Device addresses, each with the source of its poison.
pub type Lines = Vec<(u64, u8)>;

impl Device {
    /// The start of the line that has `address`.
    pub(super) fn line(&self, address: u64) -> Result<u64, Failure> {
        let is_inside = address < self.capacities.iter().sum();
        (is_inside.then_some(address & !(LINE - 1))).ok_or(Failure::InvalidPhysicalAddress)
    }

    /// Returns whether the line was clean before.
    pub(super) fn poison(&self, line: u64, source: u8) -> Result<bool, Failure> {
        let list = &mut self.media.condition().poison;
        match list.contains_key(&line) {
            true => Ok(false),
            false if list.len() == LIMIT => Err(Failure::PoisonLimitReached),
            false => Ok(list.insert(line, source).is_none()),
        }
    }

    /// What is poisoned in the range that a command starts with: an address, and a count of lines.
    pub(super) fn poison_in(&self, input: &RegisterFile) -> Result<Lines, Failure> {
        let start = self.line(input.u64(0))?;
        let end = start.saturating_add(input.u64(8).saturating_mul(LINE));
        self.line(end.saturating_sub(1))?;
        let condition = self.media.condition();
        Ok((condition
            .poison
            .range(start..end)
            .map(|(&line, &source)| (line, source)))
        .collect())
    }
}

/// A reply with a record for each line, whose header has their number at `count_at`.
pub fn list(count_at: usize, lines: &Lines) -> Vec<u8> {
    let mut reply = RegisterFile::new(HEADER_LEN + lines.len() * RECORD_LEN);
    reply.set_u16(count_at, lines.len() as u16);
    for (at, &(line, source)) in (HEADER_LEN..).step_by(RECORD_LEN).zip(lines) {
        reply.set_u64(at, line | u64::from(source));
        reply.set_u32(at + 8, 1);
    }
    reply.bytes(0).to_vec()
}

pub fn get_list(device: &mut Device, input: &RegisterFile) -> Reply {
    Ok(list(0x0a, &device.poison_in(input)?))
}

pub fn inject(device: &mut Device, input: &RegisterFile) -> Reply {
    let line = device.line(input.u64(0))?;
    if device.poison(line, SOURCE_INJECTED)? {
        let severity = Severity::Informational;
        device.log_at(severity, GENERAL_MEDIA, line, ACCESS_INJECT_POISON);
    }
    Ok(Vec::new())
}

pub fn clear(device: &mut Device, input: &RegisterFile) -> Reply {
    let line = device.line(input.u64(0))?;
    device.media.condition().poison.remove(&line);
    device.cleared = Some((line, input.bytes(8).to_vec()));
    Ok(Vec::new())
}
