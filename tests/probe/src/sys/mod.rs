//! Safe forms of the system calls that `std` lacks. All unsafe code is here.

mod file;
mod mapping;

pub use file::*;
pub use mapping::Mapping;

use std::io;

/// The result of a call that returns -1 and sets `errno` when it fails.
fn result(value: impl TryInto<usize>) -> io::Result<usize> {
    value.try_into().map_err(|_| io::Error::last_os_error())
}
