//! Firmware update (CXL 3.1, section 8.2.9.3). Any bytes will do for a package: the text that they
//! start with becomes the revision, and the rest is dropped.

use std::time::Duration;

use cxlpod_pci::RegisterFile;

use super::{Device, Failure, Reply};

pub const TRANSFER: u16 = 0x0201;
/// Where a transfer has its data, and the unit of its offset.
pub const PART_UNIT: usize = 0x80;

const SLOTS: usize = 2;
const FACTORY: Revision = *b"cxlpod\0\0\0\0\0\0\0\0\0\0";
const UNNAMED: &[u8] = b"unnamed";
const WRITING_A_SLOT: Duration = Duration::from_millis(200);

const FULL: u8 = 0;
const INITIATE: u8 = 1;
const CONTINUE: u8 = 2;
const END: u8 = 3;
const ABORT: u8 = 4;

const ONLINE: u8 = 0;
const ON_RESET: u8 = 1;

type Revision = [u8; 16];

/// Slots count from 0 here, and from 1 in commands.
#[derive(Debug)]
pub struct Firmware {
    slots: [Option<Revision>; SLOTS],
    active: usize,
    staged: Option<usize>,
    /// The package that is on its way, and how many of its bytes have come.
    transfer: Option<(Revision, u64)>,
}

impl Default for Firmware {
    fn default() -> Self {
        Self {
            slots: [Some(FACTORY), None],
            active: 0,
            staged: None,
            transfer: None,
        }
    }
}

impl Firmware {
    pub fn revision(&self) -> Revision {
        self.slots[self.active].unwrap_or_default()
    }

    /// A cold reset.
    pub fn reset(&mut self) {
        self.active = self.staged.take().unwrap_or(self.active);
        self.transfer = None;
    }

    /// The slot with this number, unless it is the one that runs.
    fn spare(&self, number: u8) -> Result<usize, Failure> {
        let slot = usize::from(number).checked_sub(1);
        (slot.filter(|&slot| slot < SLOTS && slot != self.active)).ok_or(Failure::InvalidSlot)
    }

    /// Returns whether the package is complete.
    fn receive(&mut self, input: &RegisterFile) -> Result<bool, Failure> {
        let (action, data) = (input.bytes(0)[0], input.bytes(PART_UNIT));
        let offset = u64::from(input.u32(4)) * PART_UNIT as u64;
        let (revision, received) = match (action, self.transfer) {
            (ABORT, _) => {
                self.transfer = None;
                return Ok(false);
            }
            (FULL | INITIATE, Some(_)) => return Err(Failure::TransferInProgress),
            (FULL, None) => (revision_of(data), 0),
            (INITIATE, None) if offset == 0 => (revision_of(data), 0),
            (CONTINUE | END, Some(so_far)) if offset == so_far.1 => so_far,
            (INITIATE | CONTINUE | END, _) => return Err(Failure::TransferOutOfOrder),
            _ => return Err(Failure::InvalidInput),
        };
        let is_last = matches!(action, FULL | END);
        if is_last {
            self.slots[self.spare(input.bytes(1)[0])?] = Some(revision);
        }
        self.transfer = (!is_last).then_some((revision, received + data.len() as u64));
        Ok(is_last)
    }
}

fn revision_of(package: &[u8]) -> Revision {
    let is_text = |byte: &u8| byte.is_ascii_graphic() || *byte == b' ';
    let text = package.split(|byte| !is_text(byte)).next();
    let text = text.filter(|text| !text.is_empty()).unwrap_or(UNNAMED);
    std::array::from_fn(|at| text.get(at).copied().unwrap_or(0))
}

pub fn get_info(device: &mut Device, _: &RegisterFile) -> Reply {
    const CAN_ACTIVATE_ONLINE: u8 = 1;
    let firmware = &device.media.condition().firmware;
    let (active, staged) = (firmware.active + 1, firmware.staged.map_or(0, |it| it + 1));
    let mut reply = RegisterFile::new(0x50);
    reply.set(
        0,
        [
            SLOTS as u8,
            (staged << 3 | active) as u8,
            CAN_ACTIVATE_ONLINE,
        ],
    );
    reply.set(0x10, firmware.slots.map(Option::unwrap_or_default).concat());
    Ok(reply.bytes(0).to_vec())
}

/// Only the last part goes to the background, for Linux waits a second for each that does.
pub fn transfer(device: &mut Device, input: &RegisterFile) -> Reply {
    let is_complete = device.media.condition().firmware.receive(input)?;
    match is_complete {
        true => device.go_on_for(TRANSFER, WRITING_A_SLOT),
        false => Ok(Vec::new()),
    }
}

pub fn activate(device: &mut Device, input: &RegisterFile) -> Reply {
    let firmware = &mut device.media.condition().firmware;
    let slot = firmware.spare(input.bytes(1)[0])?;
    match (firmware.slots[slot], input.bytes(0)[0]) {
        (None, _) => return Err(Failure::InvalidSlot),
        (_, ONLINE) => (firmware.active, firmware.staged) = (slot, None),
        (_, ON_RESET) => firmware.staged = Some(slot),
        _ => return Err(Failure::InvalidInput),
    }
    Ok(Vec::new())
}
