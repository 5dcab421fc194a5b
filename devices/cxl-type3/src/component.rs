//! Component registers: RAS, and one HDM decoder (CXL 3.1, section 8.2.4).

use cxlpod_pci::RegisterFile;

use crate::Link;

/// The CXL.cache and CXL.mem registers. Capability pointers count from here.
const CACHE_MEM: usize = 0x1000;
const RAS: usize = CACHE_MEM + 0x80;
const HDM: usize = CACHE_MEM + 0x200;
const DECODER: usize = HDM + 0x10;

const ID_ARRAY: u32 = 1;
const ID_RAS: u32 = 2;
const ID_HDM: u32 = 5;

const HDM_ONE_TARGET: u32 = 1 << 4;
const HDM_INTERLEAVE_BITS: u32 = 0b11 << 8;
const HDM_ENABLE: u32 = 1 << 1;

const DECODER_COMMIT: u32 = 1 << 9;
const DECODER_COMMITTED: u32 = 1 << 10;
const DECODER_HOST_ONLY: u32 = 1 << 12;

#[derive(Clone, Copy)]
pub(crate) enum Component {
    HostBridge,
    Endpoint,
}

impl Component {
    /// Linux builds a region only if both components decode exactly the same range.
    ///
    /// The decoder is read-only. Linux clears it on unbinding whether it is locked or not, and
    /// would then not find the region again.
    pub fn registers(self, link: &Link) -> RegisterFile {
        let mut registers = RegisterFile::new(DECODER + 0x20);
        let pointer = |at: usize| ((at - CACHE_MEM) as u32) << 20;
        registers.set_u32(CACHE_MEM, 2 << 24 | 1 << 20 | 1 << 16 | ID_ARRAY);
        registers.set_u32(CACHE_MEM + 4, pointer(RAS) | 2 << 16 | ID_RAS);
        registers.set_u32(CACHE_MEM + 8, pointer(HDM) | 1 << 16 | ID_HDM);

        // The masks of uncorrectable and of correctable errors.
        registers.allow_bits(RAS + 0x04, u32::MAX);
        registers.allow_bits(RAS + 0x10, u32::MAX);

        let targets = match self {
            Self::HostBridge => HDM_ONE_TARGET,
            Self::Endpoint => 0,
        };
        registers.set_u32(HDM, HDM_INTERLEAVE_BITS | targets);
        registers.set_u32(HDM + 4, HDM_ENABLE);
        registers.set_u64(DECODER, link.window.start);
        registers.set_u64(DECODER + 8, link.capacity());
        let control = DECODER_COMMIT | DECODER_COMMITTED | DECODER_HOST_ONLY;
        registers.set_u32(DECODER + 0x10, control);
        registers
    }
}
