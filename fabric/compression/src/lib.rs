//! Reads gzip and zstd files as their own programs do: to the end of the last of several joined
//! parts, and with an error if one is cut short or fails its checksum.

mod gzip;
mod zstd;

pub use gzip::{Gzip, is_gzip};
pub use zstd::{Zstd, is_zstd};
