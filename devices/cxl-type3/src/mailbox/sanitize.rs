//! Erasing a device (CXL 3.1, section 8.2.9.9.5). It has no passphrase.

use std::time::Duration;

use cxlpod_pci::RegisterFile;

use super::{Device, Failure, Reply};

pub const SANITIZE: u16 = 0x4400;

/// Linux first looks after a second, and then not for eleven.
const DURATION: Duration = Duration::from_millis(500);

/// Also erases the labels and the event logs.
pub fn sanitize(device: &mut Device, input: &RegisterFile) -> Reply {
    secure_erase(device, input)?;
    if let Some(labels) = &device.media.labels {
        labels.store(&vec![0; labels.size() as usize]);
    }
    device.logs.iter_mut().for_each(super::events::Log::erase);
    device.go_on_for(SANITIZE, DURATION)
}

pub fn secure_erase(device: &mut Device, _: &RegisterFile) -> Reply {
    device.media.erase().map_err(|_| Failure::Internal)?;
    Ok(Vec::new())
}

pub fn get_security_state(_: &mut Device, _: &RegisterFile) -> Reply {
    Ok(vec![0; 4])
}
