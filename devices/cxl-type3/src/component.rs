//! Component registers: RAS, and the HDM decoders (CXL 3.1, section 8.2.4).

use std::ops::Range;

use cxlpod_memory::CAPACITY_UNIT;
use cxlpod_pci::RegisterFile;

use crate::ProtocolError;

/// The CXL.cache and CXL.mem registers. Capability pointers count from here.
const CACHE_MEM: usize = 0x1000;
const RAS: usize = CACHE_MEM + 0x80;
/// Each status register has its mask after it.
const UNCORRECTABLE_STATUS: usize = RAS;
const CORRECTABLE_STATUS: usize = RAS + 0x0c;
const FIRST_ERROR: usize = RAS + 0x14;
const HDM: usize = CACHE_MEM + 0x200;
const DECODERS: usize = HDM + 0x10;

const DECODER_LEN: usize = 0x20;
const SIZE: usize = 0x08;
const CONTROL: usize = 0x10;
/// A port has a target in each byte. A device has the bytes to skip before the decoder's share.
const TARGETS_OR_SKIP: usize = 0x14;

const ID_ARRAY: u32 = 1;
const ID_RAS: u32 = 2;
const ID_HDM: u32 = 5;

const HDM_INTERLEAVE_BITS: u32 = 0b11 << 8;
const HDM_ENABLE: u32 = 1 << 1;

const LOCK: u32 = 1 << 8;
const COMMIT: u32 = 1 << 9;
const COMMITTED: u32 = 1 << 10;
const ERROR: u32 = 1 << 11;
const HOST_ONLY: u32 = 1 << 12;
const CONTROL_WRITABLE: u32 = 0xff | LOCK | COMMIT | HOST_ONLY;

/// What the decoders of a component lead to.
#[derive(Clone, Copy)]
pub(crate) enum Below {
    /// So many ports, numbered from 0.
    Ports(u8),
    /// So many volatile bytes, and then so many persistent ones.
    Media([u64; 2]),
}

/// A decoder that is committed.
#[derive(Clone, Debug, PartialEq)]
pub(crate) struct Decoder {
    pub range: Range<u64>,
    pub ways: u64,
    pub granularity: u64,
    /// In a host bridge or a switch, the port for each way.
    pub targets: Vec<u8>,
    /// In a device, the device address of its share.
    pub start: u64,
}

impl Decoder {
    /// The bytes that go to each way.
    pub fn share(&self) -> u64 {
        (self.range.end - self.range.start) / self.ways
    }
}

/// The registers of a host bridge, a switch or a device.
pub(crate) struct Component {
    registers: RegisterFile,
    below: Below,
    decoders: Vec<Option<Decoder>>,
    /// Linux clears a decoder on unbinding whether it is locked or not, and would then not find the
    /// region again. So fixed decoders ignore stores without saying that they are locked.
    pub fixed: bool,
}

impl Component {
    /// With `count` decoders, which is 1 or an even number up to 16.
    pub fn new(below: Below, count: usize) -> Self {
        let mut registers = with_ras(DECODERS + count * DECODER_LEN, 2);
        registers.set_u32(CACHE_MEM + 8, pointer(HDM) | 1 << 16 | ID_HDM);

        let whole_units = !(CAPACITY_UNIT as u32 - 1);
        let (targets, low_bits) = match below {
            Below::Ports(ports) => (u32::from(ports).next_power_of_two(), u32::MAX),
            Below::Media(_) => (0, whole_units),
        };
        registers.set_u32(HDM, HDM_INTERLEAVE_BITS | targets << 4 | (count as u32 / 2));
        registers.set_u32(HDM + 4, HDM_ENABLE);
        for at in (0..count).map(offset) {
            for (field, low) in [
                (0, whole_units),
                (SIZE, whole_units),
                (TARGETS_OR_SKIP, low_bits),
            ] {
                registers.allow_bits(at + field, low);
                registers.allow_bits(at + field + 4, u32::MAX);
            }
            registers.allow_bits(at + CONTROL, CONTROL_WRITABLE);
            registers.set_u32(at + CONTROL, HOST_ONLY);
        }
        Self {
            registers,
            below,
            decoders: vec![None; count],
            fixed: false,
        }
    }

    /// Commits the next decoder as firmware does, for the ways at `ports`. A device ignores which.
    pub fn program(&mut self, window: &Range<u64>, granularity: u32, ports: &[u8]) {
        let at = offset(self.committed().count());
        self.registers.set_u64(at, window.start);
        self.registers.set_u64(at + SIZE, window.end - window.start);
        if let Below::Ports(_) = self.below {
            self.registers.set(at + TARGETS_OR_SKIP, ports);
        }
        let control = HOST_ONLY | COMMIT | ports.len().ilog2() << 4 | (granularity / 256).ilog2();
        self.write((at + CONTROL) as u64, &control.to_le_bytes());
    }

    pub fn committed(&self) -> impl Iterator<Item = &Decoder> {
        self.decoders.iter().flatten()
    }

    pub fn read(&self, offset: u64, data: &mut [u8]) {
        self.registers.read(offset, data);
    }

    /// Returns the decoder that this has committed or released.
    pub fn write(&mut self, at: u64, data: &[u8]) -> Option<usize> {
        let index = (at.checked_sub(DECODERS as u64)).map(|at| at / DECODER_LEN as u64);
        let Some(index) = index.filter(|&index| index < self.decoders.len() as u64) else {
            // A wider store could reach into the first decoder.
            self.registers.write(at, &data[..data.len().min(4)]);
            return None;
        };
        let (index, control_at) = (index as usize, offset(index as usize) + CONTROL);
        let before = self.registers.u32(control_at);
        let room = offset(index + 1) - at as usize;
        if before & COMMITTED == 0 {
            self.registers.write(at, &data[..data.len().min(room)]);
            let control = self.registers.u32(control_at);
            if control & COMMIT == 0 {
                self.set_state(index, 0);
            } else if before & COMMIT == 0 {
                self.decoders[index] = self.validate(index);
                let is_good = self.decoders[index].is_some();
                self.set_state(index, if is_good { COMMITTED } else { ERROR });
            }
            return self.decoders[index].as_ref().map(|_| index);
        }
        // All that can change in a committed decoder is that it ceases to be.
        let commit_byte = (control_at + 1).checked_sub(at as usize);
        let released = u32::from(*data.get(commit_byte?)?) << 8 & COMMIT == 0;
        if !released || self.fixed || before & LOCK != 0 {
            return None;
        }
        (self.registers).set_u32(control_at, before & !(COMMIT | COMMITTED));
        self.decoders[index] = None;
        Some(index)
    }

    /// Notes an error unless the host has masked it, and returns whether it did.
    pub fn detect(&mut self, error: ProtocolError) -> bool {
        let status = match error.is_corrected() {
            true => CORRECTABLE_STATUS,
            false => UNCORRECTABLE_STATUS,
        };
        if self.registers.u32(status + 4) & 1 << error.bit() != 0 {
            return false;
        }
        if !error.is_corrected() && self.registers.u32(status) == 0 {
            self.registers.set_u32(FIRST_ERROR, error.bit());
        }
        self.registers.raise(status, 1 << error.bit());
        true
    }

    /// Turns the commit that has just succeeded into one that has failed.
    pub fn refuse(&mut self, index: usize) {
        if self.decoders[index].take().is_some() {
            self.set_state(index, ERROR);
        }
    }

    fn set_state(&mut self, index: usize, state: u32) {
        let at = offset(index) + CONTROL;
        let control = self.registers.u32(at) & !(COMMITTED | ERROR);
        self.registers.set_u32(at, control | state);
    }

    /// The checks of section 8.2.4.20.12, and that the component can do what is asked.
    fn validate(&self, index: usize) -> Option<Decoder> {
        let (registers, at) = (&self.registers, offset(index));
        let (base, size) = (registers.u64(at), registers.u64(at + SIZE));
        let control = registers.u32(at + CONTROL);
        let mut decoder = Decoder {
            range: base..base.checked_add(size)?,
            ways: 1 << Some(control >> 4 & 0xf).filter(|&ways| ways <= 3)?,
            granularity: 256 << Some(control & 0xf).filter(|&granularity| granularity <= 6)?,
            targets: Vec::new(),
            start: 0,
        };
        let previous = match index {
            0 => None,
            _ => Some(self.decoders[index - 1].as_ref()?),
        };
        let mut later = self.decoders[index + 1..].iter().flatten();
        let is_in_order = previous.is_none_or(|it| it.range.end <= base)
            && later.all(|it| decoder.range.end <= it.range.start);
        let fits = match self.below {
            Below::Ports(ports) => {
                let targets = &registers.bytes(at + TARGETS_OR_SKIP)[..decoder.ways as usize];
                decoder.targets = targets.to_vec();
                let mut targets_by_way = targets.iter().enumerate();
                targets_by_way.all(|(way, port)| *port < ports && !targets[..way].contains(port))
            }
            Below::Media([volatile, persistent]) => {
                let used = previous.map_or(0, |it| it.start + it.share());
                decoder.start = used.checked_add(registers.u64(at + TARGETS_OR_SKIP))?;
                let end = decoder.start.checked_add(decoder.share())?;
                end <= volatile || (decoder.start >= volatile && end <= volatile + persistent)
            }
        };
        let is_whole = size.is_multiple_of(decoder.ways * CAPACITY_UNIT);
        (is_in_order && fits && is_whole).then_some(decoder)
    }
}

/// Those of a root port or a downstream port, which has no decoders.
pub(crate) fn port_registers() -> RegisterFile {
    with_ras(HDM, 1)
}

/// A block of so many capabilities, with the first filled in.
fn with_ras(len: usize, capabilities: u32) -> RegisterFile {
    let mut registers = RegisterFile::new(len);
    registers.set_u32(CACHE_MEM, capabilities << 24 | 1 << 20 | 1 << 16 | ID_ARRAY);
    registers.set_u32(CACHE_MEM + 4, pointer(RAS) | 2 << 16 | ID_RAS);
    for status in [UNCORRECTABLE_STATUS, CORRECTABLE_STATUS] {
        registers.allow_clearing(status, u32::MAX);
        registers.allow_bits(status + 4, u32::MAX);
    }
    registers
}

fn pointer(capability: usize) -> u32 {
    ((capability - CACHE_MEM) as u32) << 20
}

fn offset(decoder: usize) -> usize {
    DECODERS + decoder * DECODER_LEN
}
