//! The device's status registers and its mailbox (CXL 3.1, sections 8.2.8 and 8.2.9).
//!
//! A command runs during the store that rings the doorbell, so the mailbox is never busy. One that
//! is meant for the [`background`] does too, and only its report takes time.

mod background;
mod commands;
mod events;
mod faults;
mod firmware;
mod health;
mod poison;
mod sanitize;
mod scan;

use std::sync::Arc;
use std::time::Instant;

use cxlpod_pci::RegisterFile;

use crate::Media;
use background::Background;
use commands::Command;
pub use events::Severity;
pub use faults::{Fault, Refusal};
pub(crate) use firmware::Firmware;

const EVENT_STATUS: usize = 0x100;
const MEMORY_STATUS: usize = 0x180;
const MAILBOX: usize = 0x200;
const CONTROL: usize = MAILBOX + 0x04;
const COMMAND: usize = MAILBOX + 0x08;
const STATUS: usize = MAILBOX + 0x10;
const BACKGROUND_STATUS: usize = MAILBOX + 0x18;
const PAYLOAD: usize = MAILBOX + 0x20;
const PAYLOAD_LEN: usize = 2048;

const MEDIA_AND_MAILBOX_READY: u64 = 0x14;

/// A return code other than success.
#[derive(Clone, Copy, Debug)]
enum Failure {
    /// No failure: the command goes on in the background.
    Started = 0x01,
    InvalidInput = 0x02,
    Unsupported = 0x03,
    Internal = 0x04,
    Busy = 0x06,
    TransferInProgress = 0x08,
    TransferOutOfOrder = 0x09,
    InvalidSlot = 0x0b,
    InvalidHandle = 0x0e,
    InvalidPhysicalAddress = 0x0f,
    PoisonLimitReached = 0x10,
    InvalidPayloadLength = 0x16,
    InvalidLog = 0x17,
}

/// A command's output.
type Reply = Result<Vec<u8>, Failure>;

/// A line whose poison has been cleared: its device address, and what it is to hold.
type Cleared = (u64, Vec<u8>);

/// What commands act on.
struct Device {
    commands: Vec<&'static Command>,
    /// Volatile and persistent bytes.
    capacities: [u64; 2],
    media: Arc<Media>,
    /// What the host has said the time was, in nanoseconds, and when.
    clock: Option<(u64, Instant)>,
    logs: [events::Log; 4],
    /// Whether a record has been added to a log that interrupts.
    wants_attention: bool,
    alerts: health::Alerts,
    cleared: Option<Cleared>,
    /// The last command that went to the background.
    background: Option<Background>,
    /// What the last scan has found, until the host has fetched it.
    scan: Option<poison::Lines>,
}

impl Device {
    /// Zero until the host has set the time.
    fn now(&self) -> u64 {
        let since = |(time, at): (u64, Instant)| time.wrapping_add(at.elapsed().as_nanos() as u64);
        self.clock.map_or(0, since)
    }

    fn execute(&mut self, opcode: u16, input: &[u8]) -> Reply {
        let command = self.commands.iter().find(|it| it.opcode == opcode);
        let command = command.ok_or(Failure::Unsupported)?;
        if !command.input.contains(&input.len()) {
            return Err(Failure::InvalidPayloadLength);
        }
        if command.uses_background() && self.background.is_some_and(|it| it.is_running()) {
            return Err(Failure::Busy);
        }
        let mut fields = RegisterFile::new(input.len());
        fields.set(0, input);
        (command.run)(self, &fields)
    }
}

pub(crate) struct Mailbox {
    registers: RegisterFile,
    device: Device,
}

impl Mailbox {
    /// Without `media`, it has only the commands that Linux cannot do without.
    pub fn new(capacities: [u64; 2], media: Option<Arc<Media>>) -> Self {
        let mut registers = RegisterFile::new(PAYLOAD + PAYLOAD_LEN);
        let capabilities = [
            (0x0001, EVENT_STATUS, 8),
            (0x0002, MAILBOX, PAYLOAD - MAILBOX + PAYLOAD_LEN),
            (0x4000, MEMORY_STATUS, 8),
        ];
        registers.set_u64(0, (capabilities.len() as u64) << 32 | 1 << 16);
        for (at, (id, offset, len)) in (0x10..).step_by(0x10).zip(capabilities) {
            registers.set_u32(at, 1 << 16 | id);
            registers.set_u32(at + 4, offset as u32);
            registers.set_u32(at + 8, len as u32);
        }
        registers.set_u64(MEMORY_STATUS, MEDIA_AND_MAILBOX_READY);
        registers.set_u32(MAILBOX, PAYLOAD_LEN.ilog2());
        registers.allow_bits(CONTROL, 1);
        registers.allow(COMMAND..STATUS);
        registers.allow(PAYLOAD..PAYLOAD + PAYLOAD_LEN);
        let device = Device {
            commands: commands::of(media.as_deref()),
            capacities,
            media: media.unwrap_or_default(),
            clock: None,
            logs: Default::default(),
            wants_attention: false,
            alerts: Default::default(),
            cleared: None,
            background: None,
            scan: None,
        };
        Self { registers, device }
    }

    pub fn read(&self, offset: u64, data: &mut [u8]) {
        self.registers.read(offset, data);
    }

    /// Brings the registers that change with time up to date.
    pub fn catch_up(&mut self) {
        if let Some(background) = self.device.background {
            let status = background.status();
            self.registers.set_u64(BACKGROUND_STATUS, status);
            (self.registers).set(STATUS, [u8::from(Background::is_running_in(status))]);
        }
    }

    /// Whether a store of `len` bytes may start a command.
    pub fn is_doorbell(offset: u64, len: usize) -> bool {
        (offset..offset.saturating_add(len as u64)).contains(&(CONTROL as u64))
    }

    /// The caller stores what is returned, for only it knows how the device is interleaved.
    pub fn write(&mut self, offset: u64, data: &[u8]) -> Option<Cleared> {
        let Self { registers, device } = self;
        registers.write(offset, data);
        if registers.u32(CONTROL) == 0 {
            return None;
        }
        let opcode = registers.u16(COMMAND);
        let len = (registers.u64(COMMAND) >> 16 & 0x1f_ffff) as usize;
        let input = registers.bytes(PAYLOAD).get(..len);
        let input = input.ok_or(Failure::InvalidPayloadLength);
        let (code, output) = match input.and_then(|input| device.execute(opcode, input)) {
            Ok(output) => (0, output),
            Err(failure) => (failure as u64, Vec::new()),
        };
        registers.set_u64(COMMAND, (output.len() as u64) << 16 | u64::from(opcode));
        registers.set(PAYLOAD, output);
        registers.set_u64(STATUS, code << 32);
        registers.set_u32(CONTROL, 0);
        registers.set_u32(EVENT_STATUS, device.event_status());
        device.cleared.take()
    }

    pub fn inject(&mut self, fault: Fault) -> Result<(), Refusal> {
        self.device.suffer(fault)?;
        (self.registers).set_u32(EVENT_STATUS, self.device.event_status());
        Ok(())
    }

    pub fn take_interrupt(&mut self) -> bool {
        std::mem::take(&mut self.device.wants_attention)
    }
}
