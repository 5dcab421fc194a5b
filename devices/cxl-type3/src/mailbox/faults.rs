//! What a user can make go wrong in a device.

use borsh::{BorshDeserialize, BorshSerialize};

use super::events::{DRAM, GENERAL_MEDIA, MEMORY_MODULE};
use super::{Device, Severity, poison};
use crate::ProtocolError;

const ACCESS_MEDIA_SCRUB: u8 = 5;

// What a Memory Module record says has changed.
const HEALTH_STATUS: u8 = 0;
const LIFE_USED: u8 = 2;
const TEMPERATURE: u8 = 3;

/// Something that a device finds out about itself, and logs. Addresses are device addresses.
#[derive(Clone, Copy, Debug, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum Fault {
    /// The 64-byte line at this address is poisoned.
    Poison(u64),
    /// A General Media record, and nothing else.
    MediaEvent(Severity, u64),
    /// A DRAM record, and nothing else.
    DramEvent(Severity, u64),
    /// A Memory Module record, and nothing else.
    ModuleEvent(Severity),
    /// This percentage of its life is used.
    LifeUsed(u8),
    /// It has this many degrees Celsius.
    Temperature(i16),
    /// An error on its link, which goes through AER and into no log.
    Protocol(ProtocolError),
}

/// Why a [`Fault`] could not be injected.
#[derive(Clone, Copy, Debug, PartialEq, Eq, thiserror::Error)]
pub enum Refusal {
    /// The device is not there.
    #[error("it is not plugged in")]
    Absent,
    /// The address is not below this capacity.
    #[error("the address is past its end: give one below {0:#x}")]
    Outside(u64),
    /// No more lines can be poisoned.
    #[error("its poison list is full, with {} lines: clear some", poison::LIMIT)]
    ListFull,
}

impl Device {
    pub(super) fn suffer(&mut self, fault: Fault) -> Result<(), Refusal> {
        let outside = Refusal::Outside(self.capacities.iter().sum());
        let line = |address| self.line(address).map_err(|_| outside);
        let (severity, kind, line) = match fault {
            Fault::Poison(address) => {
                let poisoned = self.poison(line(address)?, poison::SOURCE_INTERNAL);
                poisoned.map_err(|_| Refusal::ListFull)?;
                (Severity::Failure, GENERAL_MEDIA, line(address)?)
            }
            Fault::MediaEvent(severity, address) => (severity, GENERAL_MEDIA, line(address)?),
            Fault::DramEvent(severity, address) => (severity, DRAM, line(address)?),
            Fault::Protocol(_) => return Ok(()),
            Fault::ModuleEvent(severity) => return self.log_health(severity, HEALTH_STATUS),
            Fault::LifeUsed(percent) => {
                self.media.condition().life_used = percent.min(100);
                return self.log_health(self.levels()[0], LIFE_USED);
            }
            Fault::Temperature(degrees) => {
                self.media.condition().temperature = degrees;
                return self.log_health(self.levels()[1], TEMPERATURE);
            }
        };
        self.log_at(severity, kind, line, ACCESS_MEDIA_SCRUB);
        Ok(())
    }

    fn log_health(&mut self, severity: Severity, change: u8) -> Result<(), Refusal> {
        self.log(
            severity,
            MEMORY_MODULE,
            &[vec![change], self.health()].concat(),
        );
        Ok(())
    }
}
