//! The event logs, and the records in them (CXL 3.1, section 8.2.9.2).

use std::collections::VecDeque;

use borsh::{BorshDeserialize, BorshSerialize};
use cxlpod_pci::RegisterFile;

use super::{Device, Failure, PAYLOAD_LEN, Reply};

/// Records in each log.
pub const CAPACITY: usize = 32;

const HEADER_LEN: usize = 0x20;
const RECORD_LEN: usize = 0x80;
const HANDLE: usize = 0x14;
const BODY: usize = 0x30;

pub const GENERAL_MEDIA: u128 = 0xfbcd0a77_c260_417f_85a9_088b1621eba6;
pub const DRAM: u128 = 0x601dcbb3_9c06_4eab_b8af_4e9bfb5c9624;
pub const MEMORY_MODULE: u128 = 0xfe927475_dd59_4339_a586_79bab113b774;

const CLEAR_ALL: u8 = 1;
const MODE_MSI: u8 = 1;

/// How bad an event is, which decides the log that it goes to.
#[derive(Clone, Copy, Debug, PartialEq, Eq, PartialOrd, Ord, BorshSerialize, BorshDeserialize)]
pub enum Severity {
    /// Nothing needs doing.
    Informational,
    /// The device needs attention soon.
    Warning,
    /// Data has been lost.
    Failure,
    /// The device cannot be relied on.
    Fatal,
}

#[derive(Default)]
pub struct Log {
    records: VecDeque<RegisterFile>,
    last_handle: u16,
    /// How many records were lost since the last clearing, and the times of the first and the last.
    overflow: Option<(u16, u64, u64)>,
    interrupts: bool,
}

impl Log {
    pub fn erase(&mut self) {
        self.records.clear();
        self.overflow = None;
    }
}

impl Device {
    /// One bit for each log that has records.
    pub(super) fn event_status(&self) -> u32 {
        let logs = self.logs.iter().zip(0..);
        logs.map(|(log, bit)| u32::from(!log.records.is_empty()) << bit)
            .sum()
    }

    pub(super) fn log(&mut self, severity: Severity, kind: u128, body: &[u8]) {
        let (now, log) = (self.now(), &mut self.logs[severity as usize]);
        if log.records.len() == CAPACITY {
            let (count, first, _) = log.overflow.unwrap_or((0, now, now));
            log.overflow = Some((count.saturating_add(1), first, now));
            return;
        }
        // No handle is zero.
        log.last_handle = log.last_handle % u16::MAX + 1;
        let mut record = RegisterFile::new(RECORD_LEN);
        record.set(0, kind.to_be_bytes());
        record.set(0x10, [RECORD_LEN as u8, severity as u8]);
        record.set_u16(HANDLE, log.last_handle);
        record.set_u64(0x18, now);
        record.set(BODY, body);
        log.records.push_back(record);
        self.wants_attention |= log.interrupts;
    }

    /// Logs a General Media or a DRAM record, which start alike.
    pub(super) fn log_at(&mut self, severity: Severity, kind: u128, address: u64, access: u8) {
        let address = address | u64::from(self.media.is_volatile(address));
        let uncorrectable = u8::from(severity >= Severity::Failure);
        let ecc_error = 0;
        let body = [
            &address.to_le_bytes()[..],
            &[uncorrectable, ecc_error, access],
        ];
        self.log(severity, kind, &body.concat());
    }

    fn named_log(&mut self, input: &RegisterFile) -> Result<&mut Log, Failure> {
        let log = self.logs.get_mut(usize::from(input.bytes(0)[0]));
        log.ok_or(Failure::InvalidInput)
    }
}

pub fn get_records(device: &mut Device, input: &RegisterFile) -> Reply {
    let log = device.named_log(input)?;
    let count = (log.records.len()).min((PAYLOAD_LEN - HEADER_LEN) / RECORD_LEN);
    let (overflowed, has_more) = (log.overflow.is_some(), count < log.records.len());
    let (lost, first, last) = log.overflow.unwrap_or_default();
    let mut header = RegisterFile::new(HEADER_LEN);
    header.set(0, [u8::from(overflowed) | u8::from(has_more) << 1]);
    header.set_u16(0x02, lost);
    header.set_u64(0x04, first);
    header.set_u64(0x0c, last);
    header.set_u16(0x14, count as u16);
    let parts = [&header].into_iter().chain(log.records.range(..count));
    Ok(parts.flat_map(|part| part.bytes(0)).copied().collect())
}

/// Records go oldest first, or all at once from a log that has overflowed.
pub fn clear_records(device: &mut Device, input: &RegisterFile) -> Reply {
    let log = device.named_log(input)?;
    let (flags, count) = (input.bytes(1)[0], usize::from(input.bytes(2)[0]));
    if input.bytes(6).len() < 2 * count {
        return Err(Failure::InvalidPayloadLength);
    }
    let is_next =
        |at| (log.records.get(at)).is_some_and(|it| it.u16(HANDLE) == input.u16(6 + 2 * at));
    match flags & CLEAR_ALL {
        0 if (0..count).all(is_next) => drop(log.records.drain(..count)),
        0 => return Err(Failure::InvalidHandle),
        _ if count == 0 && log.overflow.is_some() => log.records.clear(),
        _ => return Err(Failure::InvalidInput),
    }
    log.overflow.take_if(|_| log.records.len() < CAPACITY);
    Ok(Vec::new())
}

/// Every log has vector 0.
pub fn get_policy(device: &mut Device, _: &RegisterFile) -> Reply {
    let mode = |log: &Log| if log.interrupts { MODE_MSI } else { 0 };
    Ok(device.logs.iter().map(mode).collect())
}

/// There is no firmware to take an interrupt.
pub fn set_policy(device: &mut Device, input: &RegisterFile) -> Reply {
    let modes = || input.bytes(0)[..4].iter().map(|setting| setting & 0b11);
    if modes().any(|mode| mode > MODE_MSI) {
        return Err(Failure::InvalidInput);
    }
    for (log, mode) in device.logs.iter_mut().zip(modes()) {
        log.interrupts = mode == MODE_MSI;
    }
    Ok(Vec::new())
}
