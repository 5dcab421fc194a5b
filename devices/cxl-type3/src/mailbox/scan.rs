//! Scanning the media for poison (CXL 3.1, sections 8.2.9.9.4.4 to 8.2.9.9.4.6).

use std::time::Duration;

use cxlpod_pci::RegisterFile;

use super::events::GENERAL_MEDIA;
use super::{Device, Failure, Reply, Severity, poison};

pub const SCAN_MEDIA: u16 = 0x4304;

const NO_EVENT_LOG: u8 = 1;
const ACCESS_SCAN_MEDIA: u8 = 3;
/// Where the results have the number of their records.
const COUNT: usize = 0x12;

/// The milliseconds that a scan would take.
pub fn get_capabilities(device: &mut Device, input: &RegisterFile) -> Reply {
    device.poison_in(input)?;
    Ok(1u32.to_le_bytes().into())
}

/// It is over at once, because Linux sends it only as a raw command, and waits for none of those.
pub fn start(device: &mut Device, input: &RegisterFile) -> Reply {
    let found = device.poison_in(input)?;
    for &(line, _) in (found.iter()).filter(|_| input.bytes(0x10)[0] & NO_EVENT_LOG == 0) {
        device.log_at(Severity::Failure, GENERAL_MEDIA, line, ACCESS_SCAN_MEDIA);
    }
    device.scan = Some(found);
    device.go_on_for(SCAN_MEDIA, Duration::ZERO)
}

/// Each result is given once.
pub fn get_results(device: &mut Device, _: &RegisterFile) -> Reply {
    let found = device.scan.as_mut().ok_or(Failure::Unsupported)?;
    Ok(poison::list(COUNT, &std::mem::take(found)))
}
