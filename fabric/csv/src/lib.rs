//! Streams the rows of a CSV file, however it was saved. What the columns mean is the caller's.

mod decode;
mod fields;
mod lines;

pub use decode::{Stream, text, without_zstd};
pub use fields::{SEPARATORS, Splitter, is_blank, number, quoted, without_empty_fields};
pub use lines::{Error, Lines, MAX_PREAMBLE};
