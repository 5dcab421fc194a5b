//! MSI with one vector, for a function that has no BAR or needs no more.

use crate::{ConfigSpace, MsiSink, Registers};

const CAPABILITY: u8 = 0x05;
const LEN: usize = 0x0e;
const CONTROL: usize = 0x02;
const ADDRESS: usize = 0x04;
const DATA: usize = 0x0c;

const CONTROL_ENABLE: u8 = 1;
const CONTROL_64_BITS: u16 = 1 << 7;

/// Where a function has the capability. All its state is in the configuration space.
#[derive(Clone, Copy, Debug)]
pub struct Msi(u64);

impl Msi {
    /// Adds the capability.
    pub fn new(space: &mut ConfigSpace) -> Self {
        let at = space.add_capability(CAPABILITY, LEN);
        let registers = &mut space.registers;
        registers.set_u16(at + CONTROL, CONTROL_64_BITS);
        registers.allow_bits(at + CONTROL, CONTROL_ENABLE.into());
        registers.allow_bits(at + ADDRESS, !0b11);
        registers.allow(at + ADDRESS + 4..at + LEN);
        Self(at as u64)
    }

    /// Sends the message that the guest has put in `config`, if it has enabled that.
    pub fn raise(self, config: &dyn Registers, sink: &dyn MsiSink) {
        let mut bytes = [0; LEN];
        config.read(self.0, &mut bytes);
        if bytes[CONTROL] & CONTROL_ENABLE != 0 {
            let address = u64::from_le_bytes(std::array::from_fn(|at| bytes[ADDRESS + at]));
            let data = u16::from_le_bytes([bytes[DATA], bytes[DATA + 1]]);
            sink.deliver(address, data.into());
        }
    }
}
