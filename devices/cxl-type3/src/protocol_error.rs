//! What can go wrong in CXL.mem itself (CXL 3.1, section 8.2.4.17).

use borsh::{BorshDeserialize, BorshSerialize};

/// An error that a device reports in its RAS registers, and through AER.
#[derive(Clone, Copy, Debug, PartialEq, Eq, BorshSerialize, BorshDeserialize)]
#[non_exhaustive]
pub enum ProtocolError {
    /// ECC has corrected data.
    CorrectedDataEcc,
    /// The link has had many bad flits.
    CrcThreshold,
    /// The link has retried often.
    RetryThreshold,
    /// The physical layer has reported an error.
    PhysicalLayer,
    /// Data with bad parity.
    DataParity,
    /// An address with bad parity.
    AddressParity,
    /// Data that ECC could not correct.
    DataEcc,
    /// The device's buffers have overflowed.
    ReceiverOverflow,
}

impl ProtocolError {
    pub(crate) fn is_corrected(self) -> bool {
        use ProtocolError::*;
        matches!(
            self,
            CorrectedDataEcc | CrcThreshold | RetryThreshold | PhysicalLayer
        )
    }

    /// Its place in the status of correctable errors, or in that of uncorrectable ones.
    pub(crate) fn bit(self) -> u32 {
        match self {
            Self::CorrectedDataEcc => 1,
            Self::CrcThreshold => 2,
            Self::RetryThreshold => 3,
            Self::PhysicalLayer => 6,
            Self::DataParity => 4,
            Self::AddressParity => 5,
            Self::DataEcc => 7,
            Self::ReceiverOverflow => 11,
        }
    }
}
