//! Advanced Error Reporting, for a function's internal errors (PCI Express 6.0, sections 6.2 and
//! 7.8.4).

use crate::{Address, ConfigSpace, RegisterFile};

const CAPABILITY: u16 = 0x01;
const LEN: usize = 0x48;

const UNCORRECTABLE_STATUS: usize = 0x04;
const UNCORRECTABLE_MASK: usize = 0x08;
const UNCORRECTABLE_SEVERITY: usize = 0x0c;
const CORRECTABLE_STATUS: usize = 0x10;
const CORRECTABLE_MASK: usize = 0x14;
const FIRST_ERROR: usize = 0x18;
const ROOT_COMMAND: usize = 0x2c;
const ROOT_STATUS: usize = 0x30;
const SOURCES: usize = 0x34;

const CORRECTED_INTERNAL: u32 = 1 << 14;
const UNCORRECTABLE_INTERNAL: u32 = 1 << 22;

// In the root status. The bit after each of the first two says that more than one has come.
const CORRECTABLE_RECEIVED: u32 = 1;
const UNCORRECTABLE_RECEIVED: u32 = 1 << 2;
const FIRST_WAS_FATAL: u32 = 1 << 4;
const NON_FATAL_RECEIVED: u32 = 1 << 5;
const FATAL_RECEIVED: u32 = 1 << 6;

/// How bad an error is. Each is also its bit in the root command.
#[derive(Clone, Copy, Debug, PartialEq, Eq)]
pub enum ErrorClass {
    /// The hardware has recovered.
    Correctable = 1,
    /// A transaction is lost, and the link still works.
    NonFatal = 2,
    /// The link needs a reset.
    Fatal = 4,
}

/// What a function sends to its root port.
#[derive(Clone, Copy, Debug)]
pub struct ErrorMessage {
    /// How bad the error is.
    pub class: ErrorClass,
    /// The function.
    pub source: Address,
}

/// Where a function has the capability. All its state is in the configuration space.
#[derive(Clone, Copy, Debug)]
pub struct Aer(usize);

impl Aer {
    /// Adds the capability, with no error masked or fatal, as firmware leaves it for CXL.
    pub fn new(space: &mut ConfigSpace) -> Self {
        let at = space.add_extended_capability(CAPABILITY, LEN);
        let registers = &mut space.registers;
        for status in [UNCORRECTABLE_STATUS, CORRECTABLE_STATUS] {
            registers.allow_clearing(at + status, u32::MAX);
        }
        for setting in [UNCORRECTABLE_MASK, UNCORRECTABLE_SEVERITY, CORRECTABLE_MASK] {
            registers.allow_bits(at + setting, u32::MAX);
        }
        Self(at)
    }

    /// The same for a root port, which also collects the messages from below.
    pub fn at_root(space: &mut ConfigSpace) -> Self {
        let Self(at) = Self::new(space);
        space.registers.allow_bits(at + ROOT_COMMAND, 0b111);
        space.registers.allow_clearing(at + ROOT_STATUS, 0x7f);
        Self(at)
    }

    /// Notes an internal error. Returns the class of its message, unless the error is masked.
    pub fn detect(self, registers: &mut RegisterFile, is_corrected: bool) -> Option<ErrorClass> {
        let (status, mask, bit) = match is_corrected {
            true => (CORRECTABLE_STATUS, CORRECTABLE_MASK, CORRECTED_INTERNAL),
            false => (
                UNCORRECTABLE_STATUS,
                UNCORRECTABLE_MASK,
                UNCORRECTABLE_INTERNAL,
            ),
        };
        registers.raise(self.0 + status, bit);
        if registers.u32(self.0 + mask) & bit != 0 {
            return None;
        } else if is_corrected {
            return Some(ErrorClass::Correctable);
        }
        registers.set_u32(self.0 + FIRST_ERROR, bit.ilog2());
        Some(match registers.u32(self.0 + UNCORRECTABLE_SEVERITY) & bit {
            0 => ErrorClass::NonFatal,
            _ => ErrorClass::Fatal,
        })
    }

    /// Notes a message in a root port. Returns whether the port is to interrupt.
    pub fn receive(self, registers: &mut RegisterFile, message: ErrorMessage) -> bool {
        let (received, source, first, any) = match message.class {
            ErrorClass::Correctable => (CORRECTABLE_RECEIVED, SOURCES, 0, 0),
            ErrorClass::NonFatal => (UNCORRECTABLE_RECEIVED, SOURCES + 2, 0, NON_FATAL_RECEIVED),
            ErrorClass::Fatal => (
                UNCORRECTABLE_RECEIVED,
                SOURCES + 2,
                FIRST_WAS_FATAL,
                FATAL_RECEIVED,
            ),
        };
        if registers.u32(self.0 + ROOT_STATUS) & received == 0 {
            let Address { bus, device } = message.source;
            registers.set(self.0 + source, [device << 3, bus]);
            registers.raise(self.0 + ROOT_STATUS, received | first | any);
        } else {
            registers.raise(self.0 + ROOT_STATUS, received << 1 | any);
        }
        registers.u32(self.0 + ROOT_COMMAND) & message.class as u32 != 0
    }
}

#[cfg(test)]
mod tests {
    use super::*;
    use crate::Identity;

    fn space() -> ConfigSpace {
        let (vendor, device, class) = (1, 1, 1);
        ConfigSpace::endpoint(Identity {
            vendor,
            device,
            class,
        })
    }

    #[test]
    fn the_mask_and_the_severity_decide_on_the_message() {
        let mut space = space();
        let (aer, registers) = (Aer::new(&mut space), &mut space.registers);
        assert_eq!(aer.detect(registers, true), Some(ErrorClass::Correctable));
        assert_eq!(aer.detect(registers, false), Some(ErrorClass::NonFatal));
        registers.write(0x10c, &[0, 0, 0x40]);
        assert_eq!(aer.detect(registers, false), Some(ErrorClass::Fatal));
        registers.write(0x110, &[0xff; 8]);
        assert_eq!(registers.u32(0x110), 0);
        assert_eq!(
            (aer.detect(registers, true), registers.u32(0x110)),
            (None, 0x4000)
        );
    }

    #[test]
    fn a_root_port_keeps_the_first_source_until_its_status_is_cleared() {
        let mut space = space();
        let (aer, registers) = (Aer::at_root(&mut space), &mut space.registers);
        let from = |bus, class| ErrorMessage {
            class,
            source: Address { bus, device: 0 },
        };
        assert!(!aer.receive(registers, from(2, ErrorClass::NonFatal)));
        registers.write(0x12c, &[0b111]);
        assert!(aer.receive(registers, from(3, ErrorClass::Fatal)));
        assert_eq!(
            [0x130, 0x134].map(|at| registers.u32(at)),
            [0x6c, 0x0200_0000]
        );
        registers.write(0x130, &[0x6c]);
        assert!(aer.receive(registers, from(3, ErrorClass::Correctable)));
        assert_eq!(
            [0x130, 0x134].map(|at| registers.u32(at)),
            [0x01, 0x0200_0300]
        );
    }
}
